"""The methods. They see plain arrays, one block at a time."""
