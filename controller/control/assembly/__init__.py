"""Builds a rig from a config. Besides the command line and the studies, only this knows the emulator."""

from controller.control.assembly.loaded import LoadedConfig
from controller.control.assembly.parts import RigParts
from controller.control.assembly.rig_config import RigConfig

__all__ = ["LoadedConfig", "RigConfig", "RigParts"]
