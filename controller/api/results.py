"""What `Rig.calibrate` returns."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Calibrated:
    """The outcome of `Rig.calibrate`."""

    path: Path
    """The calibration file. Its plot is beside it."""
    statuses: tuple[str, ...]
    """One per slot: "good", or one of the defects that docs/measuring.md lists."""
