"""The order of work: reading, staging, filling and writing windows on a dask scheduler."""
