"""Measuring channels through the shutters: patterns, readings and estimates (docs/measuring.md)."""
