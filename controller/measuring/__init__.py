"""Finds the shutters' curves and timings, and the users' channels (docs/measuring.md)."""
