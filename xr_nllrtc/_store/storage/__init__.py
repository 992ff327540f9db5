"""Keys and requests: where a store is, and plain access to its objects."""
