"""Builds a rig, and offers each operation on it once. Its callers only parse, call and present."""
