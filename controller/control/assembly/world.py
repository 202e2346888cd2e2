"""The emulated world that stands in for a rig and its room."""

from collections.abc import Sequence
from pkgutil import resolve_name

import numpy as np

from controller.clock import Clock
from controller.control.assembly.loaded import LoadedConfig
from controller.control.assembly.physics import FINER, loaded_cable, room_channels
from controller.devices import facts_of
from simulator.air import Air
from simulator.emulator import BoardBuild, Emulator
from simulator.faults import schedule_faults
from simulator.people import Replayed, Walker, path_for
from simulator.room import band_offsets_hz
from simulator.shutters import Mechanics


def emulate(loaded: LoadedConfig, clock: Clock, links: Sequence[str] | None = None) -> Emulator:
    """Build the emulated rig. `links` names each board's wire, when it is served to another process."""
    layout, builds = loaded.layout, []
    for board, link in zip(layout.boards, links or [board.link for board in layout.boards], strict=True):
        ends = (layout.shut[board.span].astype(float), layout.open[board.span].astype(float))
        settle_s = loaded.config.actuators.settle_ms / 1e3
        mounting = Mechanics(board.span.start, *ends, layout.stroke_s[board.span], settle_s)
        kind = resolve_name(facts_of(board.driver).emulated_by)
        builds.append(BoardBuild(kind, link, board.baud, board.address, mounting, board.crc))
    rng = np.random.default_rng([loaded.config.seed, 1])
    snr_db = loaded.config.radio.snr_db
    emulator = Emulator(
        builds, layout.actuator_of, _air(loaded), snr_db, loaded.config.emulator, rng, clock.loop
    )
    emulator.carry_antenna_to(min(loaded.config.sounding.antenna_at or 1, len(emulator.channels)))
    schedule_faults(emulator, rng, None if links else clock.stall)
    return emulator


def _air(loaded: LoadedConfig) -> Air:
    config, room = loaded.config, loaded.room
    air = Air({}, bandwidth_hz=config.radio.bandwidth_hz, cable=loaded_cable(config))
    if loaded.recording and (replay := config.emulator.replay):
        gains, places = loaded.recording
        for row in range(gains.shape[1]):
            air.channels[row + 1] = gains[0, row]
            own_places = None if places is None else places[:, row]
            air.movers[row + 1] = Replayed(gains[:, row], own_places, replay.step_s, replay.at_s)
        return air

    truth = room_channels(room, config, FINER) if room else loaded.known
    air.channels.update(zip(truth.users, truth.gains, strict=True))
    air.backgrounds.update(zip(truth.users, truth.background, strict=True))
    if room:
        air.seats.update(zip(truth.users, room.users[:, :2], strict=True))
        offsets_hz = band_offsets_hz(air.bandwidth_hz, truth.background[0].size)
        floor_m = np.array([config.room.length_m, config.room.width_m])
        for movement in config.emulator.people:
            user = movement.user
            path = path_for(movement, air.seats[user], floor_m, np.random.default_rng([config.seed, 3, user]))
            air.movers[user] = Walker(path, room, offsets_hz, air.backgrounds[user])
    return air
