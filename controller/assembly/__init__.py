"""Builds a rig from a config. Besides the command line and the studies, only this knows the emulator."""

from controller.assembly.bench import Bench
from controller.assembly.setup import Setup
from controller.assembly.site import Site

__all__ = ["Bench", "Setup", "Site"]
