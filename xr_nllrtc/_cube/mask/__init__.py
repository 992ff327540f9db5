"""From `mask=` and its rules to True where a value is bad."""
