"""The emergency stop and the safe state, with a controller running or without (docs/running.md)."""
