"""Monte Carlo sweeps over random rooms (docs/studies.md)."""
