"""Moves during which the radio keeps sending (docs/gliding.md)."""
