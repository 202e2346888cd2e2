"""Carries bytes to boards: over a serial port, over ZeroMQ, or within this process."""
