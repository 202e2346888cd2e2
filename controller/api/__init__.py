"""`open_rig`: the rig as plain, blocking Python (docs/api.md)."""
