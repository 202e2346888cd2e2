"""`Rig`: what `open_rig` returns."""

import asyncio
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from controller.api import checks
from controller.api.callbacks import OwnPlanner, OwnReceiver, Worker
from controller.api.carrier import Carrier
from controller.api.channel_source import ChannelSource
from controller.api.results import Calibrated
from controller.api.session import Session, not_safe
from controller.arrays import Complexes, Floats, Ints
from controller.channels import Channels, UserChannel
from controller.config.schema import UserSettings
from controller.control import sources, sweep_job, warnings
from controller.control.assembly import LoadedConfig
from controller.control.assembly.placement import Visit
from controller.control.comparison_job import ComparisonJob, require_sound
from controller.control.radio.server import RadioServer
from controller.control.timing_job import TimingJob
from controller.errors import InputError, RigError, listed, warn
from controller.faults import FaultKind
from controller.files.disk import check_writable
from controller.files.outputs import Outputs, refuse_config
from controller.following.tracker import PositionReport
from controller.hardware.receivers.receiver import Receiver
from controller.limits import MAX_REPEATS, MAX_USERS
from controller.measuring.sounding.procedure import Purpose
from controller.measuring.sounding.result import SoundingResult
from controller.serving.events import Event, as_record
from controller.serving.summary import RunSummary
from controller.supervision.settled_readings import no_progress


class Rig:
    """A connected rig. Its boards stay supervised between calls, and its shutters stay where they were set.

    A call with a bad argument raises InputError and moves nothing. One that fails in any other way, or is
    interrupted, sends the shutters to the safe state first. The rig can then be used again.
    """

    def __init__(
        self,
        session: Session,
        loaded: LoadedConfig,
        timeout_s: float,
        channels_to_come: Path | None,
        carrier: Carrier,
    ) -> None:
        self._session, self._control, self._carrier = session, session.control, carrier
        self._loaded, self._timeout_s = loaded, timeout_s
        self._channels = ChannelSource(loaded, session.placement, channels_to_come, carrier.can_carry)
        self._needs = dict(loaded.config.user)
        self._positions: dict[int, PositionReport] = {}
        """For the next run."""
        self._is_running = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error:
            self._session.close_after(error)
        else:
            self.close()

    def close(self) -> None:
        """Make the shutters safe, and let go of the ports. Raises RigError if safety is not confirmed."""
        self._session.close()

    @property
    def slots(self) -> int:
        return self._loaded.config.cable.slots

    @property
    def users(self) -> tuple[int, ...]:
        """The numbers of those who have a receiver, or to whom the one antenna is carried."""
        return self._session.placement.users

    @property
    def shut_positions(self) -> Ints:
        """One per actuator, in its own counts: the end of its travel at which it is shut."""
        return self._loaded.actuators.layout.shut.copy()

    @property
    def open_positions(self) -> Ints:
        """One per actuator: the other end."""
        return self._loaded.actuators.layout.open.copy()

    def set_apertures(self, apertures: ArrayLike) -> Floats:
        """Set one amplitude per slot, from 0 (shut) to 1 (open), and return once the shutters are still.

        Returns the apertures achieved, one per slot. They differ by rounding to a position, where slots share
        an actuator and so get their mean, and where a shutter is stuck.
        """
        model = self._loaded.actuators
        wanted = checks.apertures(apertures, (self.slots,), "one per slot")
        return model.apertures_at(self._hold(model.positions_for(wanted)))

    def set_positions(self, positions: ArrayLike) -> Ints:
        """Set one position per actuator, in its own counts. Returns those achieved, once they are still."""
        return self._hold(checks.positions(positions, self._loaded.layout))

    def read(self, user: int | None = None) -> complex | float:
        """One fresh reading of the gain from the feed: a complex amplitude or, with no phase, a power.

        By default it is user 1's, or that of the one antenna, wherever it stands.
        """
        placement = self._session.placement
        if user is None and placement.has_one_antenna:
            visit = Visit(placement.receivers)
        else:
            (visit,) = self._carrier.visits([1 if user is None else user])
        (receiver,) = visit.receivers.values()
        with self._measuring():
            self._bring_to(visit)
            (value,) = self._session.call(partial(self._control.read, [receiver]))
        return value if receiver.has_phase else value.real

    def calibrate(self, path: str | os.PathLike[str], *, timing: bool = False) -> Calibrated:
        """Measure each shutter's curve, write the calibration, and use it from now on.

        With `timing`, the servos are timed first. A rejected result replaces nothing, and raises RigError.
        """
        out, outputs = checks.path(path, "path"), Outputs(self._loaded.path)
        outputs.check(out, sweep_job.plot_of(out))
        (probe,) = self._carrier.visits([self._probe_user()])[0].receivers.values()
        shut_before = self.shut_positions
        with self._session.in_use():
            self._learn_kinds([probe])
            try:
                if timing:
                    self._time(probe, out, outputs)
                statuses = self._sweep(probe, out, outputs)
                self._loaded = self._loaded.calibrated_by(out)
            finally:
                self._session.call(partial(self._use, self._loaded.for_measuring()))
                self._park()
        outputs.warn_of_backups()
        for warning in self._loaded.warnings:
            warn(warning)
        if self._channels.kept.channels and (self.shut_positions != shut_before).any():
            self._channels.kept.doubt_all()
            warn("the channels were sounded with a shutter driven the wrong way round; sound again")
        return Calibrated(out, statuses)

    def sound(self, users: Iterable[int] | None = None) -> Channels:
        """Measure the channel to these users, or to everyone with a receiver, and return what was measured.

        Each user's channel is also kept for `run`, unless it is trusted less than the one that they have.
        """
        visits = self._carrier.visits(users)
        with self._measuring():
            found, notes = self._sound(visits, self._purpose(None if users is None else _users_of(visits)))
        return self._channels.as_sounded(found, notes)

    def compare(
        self,
        repeats: int = 5,
        *,
        channels: Channels | ArrayLike | str | os.PathLike[str] | None = None,
        schemes: Mapping[str, Any] | None = None,
        users: Iterable[int] | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> list[dict[str, Any]]:
        """Measure each scheme's gain over all open, and return a row for each reading.

        `channels` is as for `run`, except that the rig is sounded if none have been measured. `schemes` adds
        to ours: each name has apertures, for all users or as users × slots, or a planner that gives them.
        `out` is a CSV to write, with its figure beside it. With `users`, the others who are in it stay.
        If the comparison is cut short, `out` and the exception's `rows` have the readings so far.
        """
        repeats, own = (
            checks.whole_number(repeats, "repeats", MAX_REPEATS),
            checks.schemes(schemes, self.slots),
        )
        self._loaded.require_shutters_that_shut()
        named = None if users is None else _users_of(self._carrier.visits(users))
        job = ComparisonJob(
            self._loaded, None if out is None else checks.path(out, "out"), named, self._has_own_receivers
        )
        job.refuse_to_replace(channels, self._channels.to_come)
        with self._measuring():
            known = self._channels_to_compare_on(channels, named)
            apertures = {name: self._apertures_of(name, each, known) for name, each in own.items()}
            comparison = job.plan(known, self.users, self._control.rig.state.model, repeats, apertures)
            visits = self._carrier.visits(named, among=known.users)
            try:
                for visit in visits:
                    self._bring_to(visit)
                    self._learn_kinds(visit.receivers.values())
                    self._session.call(
                        partial(self._control.compare, comparison, visit.receivers, no_progress)
                    )
                    self._park()
            except BaseException as error:
                job.keep_what_it_has()
                vars(error)["rows"] = job.rows
                raise
        job.finish()
        job.outputs.warn_of_backups()
        return job.rows

    def run(
        self,
        frames: int,
        channels: Channels | ArrayLike | str | os.PathLike[str] | None = None,
        planner: Callable[[Complexes], Any] | None = None,
        on_event: Callable[[dict[str, Any]], object] | None = None,
        *,
        log: str | os.PathLike[str] | None = None,
    ) -> RunSummary:
        """Serve the users for that many frames, then go to the safe state.

        `channels` is what the planner is told: users × slots, users × cases × slots, or a file. By default
        it is those that `sound` has kept, or else what `lcxctl run` would use. `planner` replaces ours: it is
        given that array, and returns apertures, users × slots. `on_event` is given each record of the run
        log, and each grant, in the caller's own thread. `log` is a file to append the run log to.
        """
        frames = checks.whole_number(frames, "frames")
        self._loaded.require_shutters_that_shut()
        if not all(each is None or callable(each) for each in (planner, on_event)):
            raise InputError("planner and on_event must be functions, or None")
        log_path = None if log is None else checks.path(log, "log")
        if log_path:
            refuse_config(log_path, self._loaded.path)
            check_writable(log_path)
        with self._measuring(), ExitStack() as stack:
            told, source = self._channels_to_plan_on(channels)
            own_planner = None
            if planner:
                worker = Worker(planner, "the planner", self._control.clock, self._timeout_s)
                stack.callback(worker.close)
                own_planner = OwnPlanner(worker)
            work = partial(self._run, frames, told, source, own_planner, on_event, log_path)
            summary = self._session.call(work)
        if summary["unsafe"]:
            raise RigError(not_safe(summary["unsafe"]))
        return summary

    def set_share(self, user: int, share: float | None = None, min_rate: float | None = None) -> None:
        """Give a user a dwell of `share` times schedule.dwell_ms, or a minimum rate of their own.

        The rate is in bit/s/Hz. Both hold for every later run. This may also be called during one, from
        `on_event`, and then takes effect with the next frame.
        """
        user, needs = checks.whole_number(user, "user", MAX_USERS), checks.needs(share, min_rate)
        self._needs[user] = self._needs.get(user, UserSettings()).model_copy(update=needs)
        if self._is_running:
            asyncio.run_coroutine_threadsafe(self._change_needs(user, needs), self._control.clock.loop)

    def locate(self, user: int, x_m: float, y_m: float, error_m: float) -> None:
        """Say where a user is now, with the rms error of each coordinate. The origin is the room's centre.

        During a run, call it from `on_event` or from any thread; it takes effect between dwells.
        Before a run, it holds for the next one, and is enough to serve a user who has no channel.
        """
        user, position = checks.whole_number(user, "user", MAX_USERS), checks.position(x_m, y_m, error_m)
        if self._is_running:
            asyncio.run_coroutine_threadsafe(self._locate(user, position), self._control.clock.loop)
        else:
            self._positions[user] = position

    async def _locate(self, user: int, position: PositionReport) -> None:
        try:
            await self._control.locate(user, position)
        except InputError:
            message = f"user {user} is not in this run, so its position is ignored; locate it before the run"
            self._control.rig.report(FaultKind.PLAN, message)

    async def _change_needs(self, user: int, needs: dict[str, float]) -> None:
        try:
            await self._control.set_needs(user, needs)
        except InputError as error:
            self._control.rig.report(
                FaultKind.PLAN, f"the share of user {user} is unchanged in this run: {error}"
            )

    def _hold(self, positions: Ints) -> Ints:
        with self._session.in_use():
            return self._session.call(partial(self._control.hold, positions))

    def _park(self) -> None:
        for doubt in self._session.park():
            warn(f"not safe: {doubt}")

    async def _use(self, loaded: LoadedConfig) -> None:
        self._control.use(loaded)

    @contextmanager
    def _measuring(self) -> Iterator[None]:
        """For the whole of a public call that may need the antenna somewhere."""
        with self._session.in_use():
            try:
                yield
            finally:
                self._carrier.forget_place()

    def _bring_to(self, visit: Visit) -> None:
        try:
            self._carrier.bring_to(visit)
        except BaseException:
            self._park()
            raise

    def _probe_user(self) -> int:
        settings = self._loaded.config.calibration
        return settings.receiver if "receiver" in settings.model_fields_set else min(self.users, default=1)

    def _learn_kinds(self, receivers: Iterable[Receiver]) -> None:
        """How to measure depends on whether a receiver has phase, and only a reading shows that."""
        for receiver in receivers:
            for positions in (None, self.open_positions):
                if isinstance(receiver, OwnReceiver) and not receiver.is_known:
                    if positions is not None:
                        self._session.call(partial(self._control.hold, positions))
                    self._session.call(partial(self._control.read, [receiver]))

    def _time(self, probe: Receiver, out: Path, outputs: Outputs) -> None:
        job = TimingJob(self._loaded, out)
        self._session.call(partial(self._use, job.loaded))
        timed = self._session.call(partial(self._control.time_moves, probe, no_progress))
        if rejected := job.store(timed, outputs):
            raise RigError(f"the timing is rejected, and replaces nothing: {rejected}")

    def _sweep(self, probe: Receiver, out: Path, outputs: Outputs) -> tuple[str, ...]:
        job = sweep_job.SweepJob(self._loaded, None, out, probe.has_phase)
        try:
            calibration = self._session.call(partial(job.measure, self._control, probe, no_progress))
        except BaseException:
            job.tell_of_readings_so_far()
            raise
        rejected = sweep_job.store(calibration, job.actuators, out, outputs)
        job.forget_readings()
        if rejected:
            written = outputs.as_record()["files"][-2]
            raise RigError(
                f"the calibration is rejected: {rejected}. It is in {written}, for you to look into"
            )
        return tuple(slot["status"] for slot in calibration.slots())

    @property
    def _has_own_receivers(self) -> bool:
        return any(isinstance(each, OwnReceiver) for each in self._session.receivers.values())

    def _purpose(self, named: list[int] | None) -> Purpose:
        return sources.purpose_of_sounding(self._loaded.config, self._session.placement, named)

    def _sound(self, visits: list[Visit], purpose: Purpose) -> tuple[dict[int, SoundingResult], list[str]]:
        """Gives the results and their notes. Each place's is kept as it comes."""
        found: dict[int, SoundingResult] = {}
        notes = []
        for visit in visits:
            self._bring_to(visit)
            self._learn_kinds(visit.receivers.values())
            here = self._session.call(partial(self._control.sound, visit.receivers, no_progress, purpose))
            self._park()
            found |= here
            notes += self._channels.keep(here)
        return found, notes

    def _channels_to_plan_on(self, given: object) -> tuple[dict[int, UserChannel], str]:
        """With their source, for the summary."""
        config, placement = self._loaded.config, self._session.placement
        found = self._channels.measured(given)
        if not found and not self._channels.to_come:
            if sources.sounds_first(config, self._has_own_receivers):
                self._sound(self._carrier.visits(), self._purpose(None))
                found = self._channels.measured(None)
            elif self._positions:
                return {}, "the cable's geometry, and reported positions"
        channels, source = found or self._channels.unmeasured()
        self._control.parts.require_users(channels.users)
        if placement.is_carried and placement.last_visit:
            self._bring_to(placement.last_visit)
        elif config.sounding.during_grants and (warning := warnings.unplaced_antenna_warning(placement)):
            warn(warning)
        return channels.by_user(), source

    def _channels_to_compare_on(self, given: object, users: list[int] | None) -> Channels:
        found = self._channels.measured(given)
        lacking = [user for user in users or () if not found or user not in found[0].users]
        if given is None and (not found or (lacking and self._channels.kept.has_a_sounding)):
            # Receivers that need no carrying are all sounded, since the static scheme is for everyone.
            chosen = lacking if lacking and (found or self._session.placement.has_one_antenna) else None
            require_sound(self._sound(self._carrier.visits(chosen), Purpose.COMPARING)[0])
            found, lacking = self._channels.measured(None), []
        assert found
        if lacking:
            raise InputError(f"the channels have no {listed('user', lacking)}; sound them first")
        return found[0]

    def _apertures_of(self, name: str, scheme: Any, known: Channels) -> Floats:
        """Users × slots."""
        shape = (len(known), self.slots)
        if callable(scheme):
            worker = Worker(scheme, f"the scheme {name}", self._control.clock, self._timeout_s)
            with closing(worker):
                returned = self._session.call(partial(worker.call, known.gains.copy()))
            scheme = checks.scheme_apertures(name, returned, self.slots)
        if scheme.ndim == 2 and len(scheme) != len(known):
            raise InputError(
                f"the scheme {name} has {len(scheme)} rows; give one for each of {len(known)} users"
            )
        return np.broadcast_to(scheme, shape)

    async def _run(
        self,
        frames: int,
        channels: dict[int, UserChannel],
        source: str,
        planner: OwnPlanner | None,
        on_event: Callable[[dict[str, Any]], object] | None,
        log: Path | None,
    ) -> RunSummary:
        control = self._control

        def pass_on(event: Event) -> None:
            if on_event:
                self._session.engine.post(partial(on_event, as_record(event)))

        async with AsyncExitStack() as stack:
            control.use(self._loaded)
            stack.callback(control.use, self._loaded.for_measuring())
            control.start_afresh(planner, dict(self._needs))
            self._is_running = True
            positions, self._positions = self._positions, {}
            stack.callback(setattr, self, "_is_running", False)
            control.events.listeners.append(pass_on)
            stack.callback(control.events.remove, pass_on)
            if self._loaded.config.radio.serve:
                await stack.enter_async_context(RadioServer(control).serving())
            return await control.run_while_connected(
                frames, channels, positions, self._session.placement.during_runs, log, source
            )


def _users_of(visits: list[Visit]) -> list[int]:
    return [user for visit in visits for user in visit.receivers]
