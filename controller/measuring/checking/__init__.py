"""Finds out whether a receiver can be believed, and mends what it can (docs/receivers.md)."""
