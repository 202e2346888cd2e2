"""A hypothesis state machine: any requests and any faults, in any order, on the virtual clock."""

import asyncio
import json
from collections import Counter

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from controller.control.radio.request_handler import RequestHandler
from controller.serving.events import Grant
from tests.support.audit import GRANTS_WITHIN_S, Audit
from tests.support.rigs import DRIVERS, Recording

RIGS = {name: {"driver": name} for name in DRIVERS} | {"native without feedback": {"driver": "native"}}
SLOTS, DWELL_S, LEAD_S = 4, 0.3, 0.2
WITH_RECEIVERS, EVERYONE = (1, 2), (1, 2, 3, 4)
SHARES = (0.8, 1.0, 1.5)
LONGEST_FRAME_S = len(EVERYONE) * DWELL_S * max(SHARES)
SOUNDING_S = 8.0
"""One that is under way and another after it, on the slowest driver."""


def durations(shortest_s, longest_s):
    """Spread evenly in the logarithm. Hypothesis's own numbers crowd towards zero."""
    return st.sampled_from(np.geomspace(shortest_s, longest_s, 60).round(4).tolist())


pauses = st.just(0) | durations(0.001, 1) | durations(0.1, 3) | durations(0.5, 6)
lengths = durations(0.005, 1) | durations(0.3, 30)
users = st.sampled_from(EVERYONE)
places = st.tuples(st.sampled_from([-1.5, 0, 0.05, 1]), st.sampled_from([0, 1.5]))
boards, actuators = st.integers(0, 1), st.integers(0, SLOTS - 1)
channels = st.integers(0, 50).map(
    lambda n: (np.random.default_rng(n).normal(size=(SLOTS, 2)) * 1e-3).tolist()
)


def is_beyond_the_rig(reply):
    return any(words in reply["error"] for words in ("feed", "too little is left without board", "too short"))


class SupervisedRig(RuleBasedStateMachine):
    rig_name = "native"
    worst, counts = Counter(), Counter()
    """Over every sequence in this process."""
    run = None

    @initialize(
        board_count=st.integers(1, 2),
        soundings=st.sampled_from(["never", "on request", "at the start too"]),
        caps=st.sampled_from(
            [{}, {"max_starts": 2}, {"rails": 2, "max_starts_per_rail": 1}, {"max_moving": 3}]
        ),
        safe=st.sampled_from(["shut", "open", "hold"]),
        then=durations(0.01, 1) | durations(1, 6) | st.just(6),
        last_words=st.sampled_from(["nothing", "cut", "jam", "restart"]),
        glide=st.booleans(),
    )
    def start(self, board_count, soundings, caps, safe, then, last_words, glide):
        # With no receivers, nothing excuses a late grant.
        self.soundable = () if soundings == "never" else WITH_RECEIVERS
        self.sounding_s = SOUNDING_S if self.soundable else 0
        sounding = {"at_start": soundings == "at the start too", "on_drop_db": 2} if self.soundable else {}
        self.run = Recording(
            boards=[RIGS[self.rig_name]] * board_count,
            cable__slots=SLOTS,
            room={"length_m": 4, "width_m": 4, "users": len(WITH_RECEIVERS), "scatterers": 2},
            schedule={"mode": "dynamic", "dwell_ms": DWELL_S * 1e3, "glide": glide},
            sounding=sounding,
            safety={"state": safe, "retry_stuck_s": 8},
            actuators=caps,
            emulator={"ideal": True, "feedback": "without" not in self.rig_name},
        )
        self.control, self.loop, self.last_words = self.run.control, self.run.parts.clock.loop, last_words
        self.audit, self.handler = Audit(self.run, self.sounding_s, max(SHARES)), RequestHandler(self.control)
        self.joined, self.last_frame_of = set(WITH_RECEIVERS), {}
        self.by_operator, self.tasks = False, []
        self.control.events.listeners.append(self._check_user)
        self.running = self.loop.create_task(self.control.run(None))
        self._wait(then)

    def _wait(self, seconds):
        self.loop.run_until_complete(asyncio.sleep(seconds))

    def _spawn(self, work, then):
        self.tasks.append(self.loop.create_task(work))
        self._wait(then)

    async def _ask(self, op, **fields):
        return await self.handler.answer(json.dumps({"op": op, **fields}).encode())

    def _fault(self, set_off, *arguments):
        # A fault before the run has begun ends it with an error, which other tests cover.
        if self.control.has_begun and all(each.has_connected for each in self.control.rig.supervisors):
            set_off(*arguments)

    # Requests.

    @rule(now=st.booleans(), then=pauses)
    def stop(self, now, then):
        async def stop():
            self.audit.expect_stop(0 if now else LONGEST_FRAME_S + LEAD_S + DWELL_S)
            reply = await self._ask("stop", now=now)
            assert reply["ok"] == (reply["stopped"] or not now)
            if reply["stopped"] or reply["unsafe"]:
                self.audit.check_claim(reply["unsafe"])

        self._spawn(stop(), then)

    @rule(then=pauses)
    def resume(self, then):
        async def resume():
            assert (await self._ask("resume"))["ok"] != self.by_operator
            if not self.by_operator:
                self.audit.expect_resume()

        self._spawn(resume(), then)

    @rule(lift=st.booleans(), then=pauses)
    def operator(self, lift, then):
        async def stop():
            self.by_operator = True
            self.audit.expect_stop()
            verdicts = await self.control.emergency_stop.for_operator(clear=False)
            specs = self.run.parts.loaded.layout.boards
            self.audit.check_claim([str(specs[each.board - 1]) for each in verdicts if not each.safe])

        if lift:
            self._lift_any_stop()
            self._wait(then)
        else:
            self._spawn(stop(), then)

    def _lift_any_stop(self):
        async def lift():
            self.control.emergency_stop.lift(by_operator=True)
            self.by_operator = False
            self.audit.expect_resume()

        self.loop.run_until_complete(lift())

    @rule(user=users, channel=st.none() | channels, then=pauses)
    def join(self, user, channel, then):
        async def join():
            reply = await self._ask("join", user=user, channel=channel)
            if reply["ok"]:
                self._note_users(self.joined | {user})
            elif user not in self.joined and not is_beyond_the_rig(reply):
                assert channel is None and user not in self.soundable, reply

        self._spawn(join(), then)

    @rule(user=users, then=pauses)
    def leave(self, user, then):
        async def leave():
            reply = await self._ask("leave", user=user)
            assert reply["ok"] == (user in self.joined), reply
            if reply["ok"]:
                self.last_frame_of[user] = reply["after_frame"]
                self._note_users(self.joined - {user})

        self._spawn(leave(), then)

    @rule(user=users, channel=channels, then=pauses)
    def channel(self, user, channel, then):
        async def update():
            reply = await self._ask("channel", user=user, channel=channel)
            assert reply["ok"] == (user in self.joined) or is_beyond_the_rig(reply), reply

        self._spawn(update(), then)

    @rule(user=users, share=st.sampled_from(SHARES), min_rate=st.sampled_from([0, 0.5, 1]), then=pauses)
    def share(self, user, share, min_rate, then):
        async def change():
            reply = await self._ask("share", user=user, share=share, min_rate=min_rate)
            assert reply["ok"] == (user in self.joined) or "too short" in reply["error"], reply

        self._spawn(change(), then)

    @rule(mode=st.sampled_from(["dynamic", "static", "auto"]), then=pauses)
    def mode(self, mode, then):
        self._spawn(self._ask("mode", mode=mode), then)

    @rule(user=st.sampled_from(WITH_RECEIVERS), then=pauses)
    def report_low_power(self, user, then):
        async def report():
            for _ in range(3):
                assert (await self._ask("power", user=user, power_dbm=-200))["ok"] == (user in self.joined)

        self._spawn(report(), then)

    @rule(user=users, place=places, error_m=st.sampled_from([0, 0.02, 0.3]), then=pauses)
    def position(self, user, place, error_m, then):
        async def report():
            reply = await self._ask("position", user=user, x_m=place[0], y_m=place[1], error_m=error_m)
            assert reply["ok"] == (user in self.joined) or is_beyond_the_rig(reply), reply

        self._spawn(report(), then)

    @rule(user=users, place=places, then=pauses)
    def join_by_position(self, user, place, then):
        async def join():
            reply = await self._ask(
                "join", user=user, position={"x_m": place[0], "y_m": place[1], "error_m": 0.1}
            )
            if reply["ok"]:
                self._note_users(self.joined | {user})
            else:
                assert user in self.joined or is_beyond_the_rig(reply), reply

        self._spawn(join(), then)

    @rule(user=st.sampled_from(WITH_RECEIVERS), seed=st.integers(0, 50), then=pauses)
    def shift_in_the_seat(self, user, seed, then):
        channels = self.run.parts.emulator.channels
        channels[user] = channels[user] * np.exp(2j * np.pi * np.random.default_rng(seed).random(SLOTS))
        self._wait(then)

    def _note_users(self, joined):
        self.joined, self.audit.has_users = joined, bool(joined)
        self.audit.expect_grants_afresh()

    def _check_user(self, event):
        if not isinstance(event, Grant) or event.user in self.joined:
            return
        if event.frame > self.last_frame_of.get(event.user, 0):
            self.audit.fail(f"user {event.user} is served, and has left or never joined")

    # Faults.

    @rule(board=boards, length=lengths, then=pauses)
    def cut(self, board, length, then):
        self._fault(self.audit.cut, board % len(self.run.parts.boards), length)
        self._wait(then)

    @rule(board=boards, length=lengths, then=pauses)
    def lose_power(self, board, length, then):
        self._fault(self.audit.lose_power, board % len(self.run.parts.boards), length)
        self._wait(then)

    @rule(actuator=actuators, length=lengths, then=pauses)
    def lose_servo_power(self, actuator, length, then):
        self._fault(self.audit.lose_servo_power, actuator, length)
        self._wait(then)

    @rule(board=boards, then=pauses)
    def restart(self, board, then):
        self._fault(self.audit.restart, board % len(self.run.parts.boards))
        self._wait(then)

    @rule(actuator=actuators, length=lengths, then=pauses)
    def jam(self, actuator, length, then):
        self._fault(self.audit.jam, actuator, length)
        self._wait(then)

    @rule(actuator=actuators, length=lengths, then=pauses)
    def slow(self, actuator, length, then):
        self._fault(self.audit.slow, actuator, length)
        self._wait(then)

    @rule(length=durations(0.01, 5), then=pauses)
    def stall(self, length, then):
        self._fault(self.audit.stall, length)
        self._wait(then)

    # What must hold.

    @invariant()
    def nothing_has_gone_wrong(self):
        for task in (self.running, *self.tasks):
            if task.done():
                task.result()
        self.tasks = [task for task in self.tasks if not task.done()]
        assert self.audit.violations == []

    def teardown(self):
        if not self.run:
            return
        try:
            self._let_the_faults_end()
            self._serve_exactly_those_who_joined()
            self._end_the_run()
            for wait, seconds in self.audit.worst.items():
                self.worst[wait] = max(self.worst[wait], seconds)
            self.counts.update(self.audit.counts + self.control.tally.faults)
            self.counts["dwells with readings"] += self.control.tally.totals()["sounding_dwells"]
            self.counts.update({"sequences": 1, "seconds": round(self.loop.time())})
        finally:
            self.running.cancel()
            self.run.parts.clock.run(asyncio.wait([self.running]))

    def _wait_for(self, condition):
        """The audit ends a wait for anything that is promised."""
        deadline = self.loop.time() + 100
        while not condition():
            self._wait(0.1)
            self.nothing_has_gone_wrong()
            assert self.loop.time() < deadline

    def _let_the_faults_end(self):
        self._wait_for(lambda: self.audit.faults_are_over and not self.tasks)
        if self.control.state().stop_wanted:
            self._wait_for(lambda: self.control.state().stopped)
        self._lift_any_stop()
        self._wait_for(lambda: self.control.has_begun)

    def _serve_exactly_those_who_joined(self):
        began, first = self.loop.time(), len(self.run.events)

        def served():
            return {event.user for event in self.run.events[first:] if isinstance(event, Grant)}

        def is_parked():
            if safe_state == "hold":
                return True
            off = self.run.parts.emulator.positions() != self.run.parts.loaded.layout.safe(safe_state)
            return not np.delete(off, [number - 1 for number in self.control.state().stuck]).any()

        safe_state = self.run.parts.config.safety.state
        self._wait_for((lambda: served() >= self.joined) if self.joined else is_parked)
        assert self.loop.time() - began < GRANTS_WITHIN_S + self.sounding_s + 2 * LONGEST_FRAME_S
        state = self.control.state()
        assert (state.users, state.unsounded) == (sorted(self.joined), [])

    def _end_the_run(self):
        if self.last_words == "restart":
            self.audit.restart(0)
        elif self.last_words != "nothing":
            getattr(self.audit, self.last_words)(0, 2.0)
        self.audit.has_users = False
        self.running.cancel()
        unsafe = self.loop.run_until_complete(self.running)["unsafe"]
        self.audit.check_claim(unsafe)
        assert self.audit.violations == []
        assert not unsafe or self.last_words == "jam", unsafe


def machine_for(rig_name):
    return type("SupervisedRig", (SupervisedRig,), {"rig_name": rig_name})
