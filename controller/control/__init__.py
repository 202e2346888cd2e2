"""Every operation on a rig, written once. The command line and the servers only parse, call and present."""

from controller.control.control import Control

__all__ = ["Control"]
