"""Measurements together with their files, for the command line and the Python API alike."""
