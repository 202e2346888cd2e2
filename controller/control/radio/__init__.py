"""Serves grants to a radio, and carries out its requests (docs/radio.md)."""
