"""The receivers of one measurement, which are examined at the first sign of trouble and then mended."""

import asyncio
from collections.abc import Mapping

import numpy as np

from controller.arrays import Bools, Complexes, Ints
from controller.hardware.receivers.receiver import Receiver, amplitudes_of
from controller.measuring.checking.causes import Cause, ReceiverError
from controller.measuring.checking.examination import WAITS_S, Examination, examined
from controller.measuring.checking.mended import PatientReceiver, PowerOnlyReceiver
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.settled_readings import measure_across_band

_REFERENCE_ACTUATORS = 6
_SPARE_WAIT_S = 0.15


class CheckedReceivers:
    def __init__(self, rig: RigSupervisor, receivers: Mapping[int, Receiver]) -> None:
        self.rig, self.receivers = rig, dict(receivers)
        self.taken = 0
        self.examinations: dict[int, Examination] = {}
        """Empty until there has been a reason to examine them."""
        self.notes: dict[int, list[str]] = {user: [] for user in receivers}
        self._patterns = _spread_patterns(len(rig.state.model.rows))
        self.reference = self._patterns[0]
        """The pattern to return to. It opens actuators along the whole cable, so that everyone hears it."""

    def levels_of(self, pattern: Bools) -> Ints:
        return np.where(pattern, self.rig.state.model.positions.shape[1] - 1, 0)

    async def read(self, levels: Ints) -> dict[int, Complexes]:
        """Gives amplitudes, which are real for a receiver with no phase."""
        model = self.rig.state.model
        values = await measure_across_band(
            self.rig, list(self.receivers.values()), model.positions[model.rows, levels]
        )
        self.taken += 1
        pairs = zip(self.receivers.items(), values, strict=True)
        return {user: amplitudes_of(each, receiver.has_phase) for (user, receiver), each in pairs}

    async def examine(self) -> bool:
        """Does nothing a second time. Gives True if it has mended any, which makes earlier readings void."""
        if self.examinations:
            return False
        shut, readings = np.zeros_like(self.reference), []
        await self.read(self.levels_of(shut))
        for pattern in (self._patterns[0], shut, self._patterns[1], shut):
            readings.append([await self.read(self.levels_of(pattern))])
            for wait_s in WAITS_S:
                await asyncio.sleep(wait_s)
                readings[-1].append(await self.read(self.levels_of(pattern)))
        before = dict(self.receivers)
        for user, receiver in before.items():
            own = np.array([[each[user] for each in repeats] for repeats in readings])
            self.examinations[user] = examined(own, receiver.has_phase)
            self._mend(user, self.examinations[user])
        self.reference = self._patterns[
            np.max([each.noises for each in self.examinations.values()], axis=0).argmin()
        ]
        return self.receivers != before

    def _mend(self, user: int, found: Examination) -> None:
        if found.is_a_move_behind:
            raise ReceiverError.of(
                user, f"each reading is of the pattern before, even after {sum(WAITS_S):.0f} s", [Cause.LATE]
            )
        if found.stale_readings:
            *earlier_s, last_s = WAITS_S[: found.stale_readings]
            waits_s = [*earlier_s, 2 * last_s + _SPARE_WAIT_S]  # What was just enough may not always be.
            self.receivers[user] = PatientReceiver(self.receivers[user], waits_s)
            self.notes[user].append(
                f"its readings come late, so each was taken after discarding {len(waits_s)} and waiting "
                f"{sum(waits_s):g} s; a run does not wait, so empty the receiver's buffer before each "
                "reading, raise flush_ms for a stream, or time the servos"
            )
        if not found.has_steady_phase:
            self.receivers[user] = PowerOnlyReceiver(self.receivers[user])
            self.notes[user].append(
                "its phase is not steady, so it was measured by power alone; to use the phase, "
                "lock the receiver and the source to one oscillator"
            )


def _spread_patterns(actuators: int) -> tuple[Bools, Bools]:
    """Two that differ, unless there is one actuator."""
    rows, stride = np.arange(actuators), max(actuators // _REFERENCE_ACTUATORS, 2)
    return rows % stride == 0, rows % stride == min(stride // 2, actuators - 1)
