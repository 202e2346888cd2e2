"""Analysers, power meters and radios, as sources of readings."""
