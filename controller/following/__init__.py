"""Keeps up with users who move (docs/following.md)."""
