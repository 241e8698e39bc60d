"""Errors, argument checks, the lock, threads and progress."""
