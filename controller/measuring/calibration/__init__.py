"""Shutter position against amplitude: sweeps, fits and the stored file (docs/measuring.md)."""
