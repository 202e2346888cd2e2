"""Holds what a controller grants and says against the emulator's true shafts.

It knows of faults and stops only because it is told when they are set off, and reads nothing of the
controller but its events and its `state`.
"""

from collections import Counter
from functools import partial

import numpy as np

from controller.serving.events import Fault, Grant, PlanAdopted, Withdrawal

SAMPLE_S = 0.04
# The times that docs/running.md states.
SAFE_WITHIN_S = 2.5
"""Beyond a stroke."""
JAM_RETRIED_WITHIN_S = 5.0
GRANTS_WITHIN_S = 5.0
"""Beyond a dwell and any sounding."""
SLOW_FACTOR = 3
TOO_MUCH = 10 ** (0.1 / 10)
BUS_SERVO_MISS = 20
"""Counts by which a bus servo may always miss, as docs/configuration.md states."""


class Audit:
    def __init__(self, run, sounding_s=0.0, longest_share=1.0):
        self.control, self.emulator, self.loop = run.control, run.parts.emulator, run.parts.clock.loop
        self.violations = []
        self.worst = Counter()
        """The longest of each wait that was seen, in seconds."""
        self.counts = Counter()
        self.has_users = True
        self._sounding_s = sounding_s
        config, layout = run.parts.config, run.parts.loaded.layout
        self._boards = layout.boards
        self._board_of = np.repeat(np.arange(len(self._boards)), [board.count for board in self._boards])
        self._safe = layout.safe(config.safety.state)
        on_a_bus = np.array([board.driver in ("dynamixel", "feetech") for board in self._boards])[
            self._board_of
        ]
        self._tolerance = (
            np.maximum(config.actuators.tolerance * (layout.high - layout.low), BUS_SERVO_MISS * on_a_bus) + 1
        )
        self._tolerance += run.parts.loaded.actuators.backlash / 2  # A plan gives the blade's position.
        self._stroke_s = layout.stroke_s.max() + config.actuators.settle_ms / 1e3
        self._dwell_s = longest_share * config.schedule.dwell_ms / 1e3
        senses = [
            config.emulator.feedback if board.spec.driver == "native" else type(board).abilities.feedback
            for board in run.parts.boards
        ]
        self._has_feedback = np.array(senses)[self._board_of]

        count, self._travel = len(layout.shut), layout.high - layout.low
        self._active = {kind: np.zeros(count, int) for kind in ("cut", "jam", "slow", "power", "bank")}
        self._hidden = np.zeros(count, bool)
        """Held up in a way that their board cannot sense."""
        self._frozen_until = np.zeros(count)
        self._absent, self._dead = np.zeros((2, count), bool)
        self._obeys_from = np.zeros(count)
        """From when each shutter has had nothing in its way."""
        self._calm_from = self._granted_at = 0.0
        self._stop_from, self._wanted = None, {}
        self._plan, self._grants, self._exposed_s, self._too_loud_s = None, {}, 0.0, 0.0
        self.control.events.listeners.append(self._hear)
        self.loop.call_soon(self._sample)

    # Setting faults off. Boards and actuators count from 0.

    def cut(self, board, seconds):
        device, span = self.emulator.devices[board], self._boards[board].span
        self._for_a_while("cut", span, seconds, lambda active: setattr(device, "connected", not active))

    def lose_power(self, board, seconds):
        self._switch_off("power", self._boards[board].span, seconds, self.emulator.devices[board].set_power)

    def lose_servo_power(self, actuator, seconds):
        device, index = self.emulator.locate(actuator + 1)
        self._dead[actuator] = True
        switch = partial(device.set_servo_power, slice(index, index + 1))
        self._switch_off("bank", slice(actuator, actuator + 1), seconds, switch)

    def _switch_off(self, kind, span, seconds, switch):
        if not self._active[kind][span].any():
            self._for_a_while(kind, span, seconds, lambda active: switch(not active, self.loop.time()))

    def jam(self, actuator, seconds):
        device, index = self.emulator.locate(actuator + 1)

        def apply(active):
            device.shutters.jam(index, active, self.loop.time())

        self._for_a_while("jam", slice(actuator, actuator + 1), seconds, apply)

    def slow(self, actuator, seconds):
        device, index = self.emulator.locate(actuator + 1)

        def apply(active):
            device.shutters.slow(index, SLOW_FACTOR if active else 1, self.loop.time())

        self._for_a_while("slow", slice(actuator, actuator + 1), seconds, apply)

    def restart(self, board):
        self.emulator.advance()
        self.emulator.devices[board].restart(self.loop.time())
        self._disturb(self._boards[board].span)

    def stall(self, seconds):
        self.control.clock.stall(seconds)
        self._disturb(slice(None))

    def _for_a_while(self, kind, span, seconds, apply):
        def change(step):
            self.emulator.advance()
            self._active[kind][span] += step
            apply(bool(self._active[kind][span].any()))
            if kind == "power":  # It leaves a late shaft wherever that had got to, until the board is set up.
                self._frozen_until[span] = np.inf if step > 0 else self.loop.time() + SAFE_WITHIN_S
            elif kind != "cut":
                self._hidden[span] = ~self._has_feedback[span]
            self._disturb(span, JAM_RETRIED_WITHIN_S if kind in ("jam", "bank") else 0)

        change(+1)
        self.loop.call_later(seconds, change, -1)

    def _disturb(self, span, allowance_s=0.0):
        now = self.loop.time()
        self._obeys_from[span] = np.maximum(self._obeys_from[span], now + allowance_s)
        self.expect_grants_afresh()

    @property
    def faults_are_over(self):
        return not any(active.any() for active in self._active.values())

    @property
    def has_hidden_fault(self):
        """Whether some shutter is held up in a way that its board cannot sense."""
        return self._hidden.any()

    # What has been asked of the controller.

    def expect_stop(self, after_s=0.0):
        begins = self.loop.time() + after_s
        self._stop_from = begins if self._stop_from is None else min(self._stop_from, begins)

    def expect_resume(self):
        self._stop_from = None
        self.expect_grants_afresh()

    def expect_grants_afresh(self):
        self._calm_from = self.loop.time()

    # Judging.

    def check_claim(self, unsafe):
        """Every board that `unsafe` does not name is claimed to be safe."""
        in_doubt = np.array([any(str(board) in line for line in unsafe) for board in self._boards])
        claimed = ~in_doubt[self._board_of] & ~self._hidden
        self.counts["claims of safety"] += bool(claimed.any())
        if (wrong := claimed & self._is_unsafe(self.emulator.positions())).any():
            self.fail(f"actuators {np.flatnonzero(wrong) + 1} are reported safe, and are not")

    def fail(self, what):
        self.violations.append(f"{self.loop.time():.3f} s: {what}")

    def _hear(self, event):
        if isinstance(event, PlanAdopted):
            self._plan = dict(zip(event.users, map(np.array, event.positions), strict=True))
        elif isinstance(event, Grant):
            self._grants[event.number] = (
                event.start_s,
                event.stop_s,
                event.feed_gain,
                self._wanted_under(event),
            )
            self._granted_at = self.loop.time()
            if self._stop_from is not None and self._granted_at > self._stop_from:
                self.fail("a grant was made after the stop")
        elif isinstance(event, Withdrawal) and self._grants.pop(event.number, None):
            self._exposed_s = self._too_loud_s = 0.0
        elif isinstance(event, Fault) and event.kind == "drift":
            self.expect_grants_afresh()
        elif isinstance(event, Fault) and event.kind in ("absent", "recovered"):
            for board in self._boards:
                if str(board) in event.message:
                    self._absent[board.span] = event.kind == "absent"

    def _wanted_under(self, grant):
        """None while shutters are meant to move. A dwell's end may be granted after a new plan has come."""
        dwell = getattr(grant, "dwell", grant.number)
        if dwell not in self._wanted:
            self._wanted = {number: each for number, each in self._wanted.items() if number > dwell - 3}
            self._wanted[dwell] = self._plan[grant.user]
        return None if getattr(grant, "moving", False) else self._wanted[dwell]

    def _sample(self):
        self.loop.call_later(SAMPLE_S, self._sample)
        now, shafts = self.loop.time(), self.emulator.positions()
        moving = np.concatenate([device.shutters.moving(now) for device in self.emulator.devices])
        if self._hidden.any():
            self._hidden &= moving | self._suffers("jam", "slow", "bank") | (now < self._frozen_until)
        self._check_grants(now, shafts, moving)
        if self._stop_from is not None:
            self._check_stop(now, shafts)
        elif self.has_users and self.faults_are_over:
            limit_s = GRANTS_WITHIN_S + self._dwell_s + self._sounding_s
            self._note(
                "until grants resume" + (", with soundings" if self._sounding_s else ""),
                now - max(self._calm_from, self._granted_at),
                limit_s,
            )

    def _check_grants(self, now, shafts, moving):
        for number, (start, stop, feed_gain, wanted) in list(self._grants.items()):
            if stop <= now:
                del self._grants[number]
            elif start <= now:
                self.counts["samples under a grant"] += 1
                if self._stop_from is not None and now > self._stop_from:
                    self.fail("a grant stands after the stop")
                self._check_radiation(now, feed_gain)
                if wanted is None:
                    self.counts["samples under a moving piece"] += 1
                    continue
                # The run carries on without an absent board or a dead servo by design, and cannot see them.
                unseen = self._hidden | self._absent | self._given_up_for_dead()
                wrong = (moving | self._off(shafts, wanted)) & ~unseen
                self._exposed_s = self._exposed_s + SAMPLE_S if wrong.any() else 0.0
                if self._exposed_s:
                    limit_s = self.control.state().detection_s + SAMPLE_S
                    self._note("granted over a wrong shutter", self._exposed_s, limit_s)

    def _check_radiation(self, now, feed_gain):
        """On ideal shutters, one to a slot. Neither a hidden jam nor one within the tolerance is noticed."""
        unnoticed = np.where(self._hidden, 1, self._suffers("jam", "slow") * self._tolerance / self._travel)
        apertures = np.maximum(np.abs(self.emulator.amplitudes(now)) - unnoticed, 0)
        self.counts["samples with a board absent"] += bool(self._absent.any())
        is_too_loud = feed_gain * apertures @ apertures > TOO_MUCH
        self._too_loud_s = self._too_loud_s + SAMPLE_S if is_too_loud else 0.0
        if is_too_loud:
            self._note("radiating too much", self._too_loud_s, self.control.state().detection_s + SAMPLE_S)

    def _check_stop(self, now, shafts):
        state = self.control.state()
        if not state.stop_wanted or state.stopped == bool(state.unsafe):
            self.fail(f"after a stop, the state is {state}")
        self.check_claim(state.unsafe)
        waited_s = now - np.maximum(self._obeys_from, self._stop_from)
        limit_s = SAFE_WITHIN_S + self._stroke_s
        free = ~self._suffers("cut", "jam", "power", "bank")
        if (late := free & self._is_unsafe(shafts)).any():
            self._note("until safe", waited_s[late].max(), limit_s)
        if free.all() and not state.stopped:
            self._note("until reported safe", waited_s.min(), limit_s)

    def _given_up_for_dead(self):
        """A servo that has lost its power is planned around until it is next asked."""
        if self._dead.any():
            is_stuck = np.isin(np.arange(len(self._dead)) + 1, self.control.state().stuck)
            self._dead &= self._suffers("bank") | is_stuck
        return self._dead

    def _suffers(self, *kinds):
        return sum(self._active[kind] for kind in kinds) > 0

    def _is_unsafe(self, shafts):
        """To hold is to be safe anywhere."""
        return self._off(shafts, shafts if self._safe is None else self._safe)

    def _off(self, shafts, wanted):
        return np.abs(shafts - wanted) > self._tolerance

    def _note(self, wait, seconds, limit_s):
        self.worst[wait] = max(self.worst[wait], seconds)
        if seconds > limit_s:
            self.fail(f"{seconds:.2f} s {wait}, against a stated {limit_s:.2f} s")
