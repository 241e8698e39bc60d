"""The public functions that work on an index from outside."""
