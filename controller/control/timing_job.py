"""Timing the actuators, and adding the result to a calibration file."""

from pathlib import Path

from controller.control.assembly import LoadedConfig
from controller.files.outputs import Outputs, rejected_name
from controller.measuring.calibration.replacing import to_add_timings_to, with_new_timings
from controller.measuring.calibration.timing_moves import TimingResult


class TimingJob:
    """Making one checks the file, and moves nothing."""

    def __init__(self, loaded: LoadedConfig, out: Path) -> None:
        self._out, self._earlier = out, to_add_timings_to(out, loaded.identity)
        curves = self._earlier.actuators if self._earlier else []
        self.loaded = loaded.uncalibrated().with_shut_ends_of(curves)
        """What the rig goes by while it is timed."""

    def store(self, timed: TimingResult, outputs: Outputs) -> str | None:
        """If it is rejected, it replaces nothing, and the reason is given."""
        calibration, rejected = with_new_timings(self._earlier, self.loaded.identity, *timed)
        if calibration:
            outputs.write(rejected_name(self._out) if rejected else self._out, calibration.as_json())
        return rejected
