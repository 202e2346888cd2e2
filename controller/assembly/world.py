"""The emulated world that stands in for a site."""

from collections.abc import Sequence

import numpy as np

from controller.assembly.physics import FINER, loaded_cable, room_channels
from controller.assembly.site import Site
from controller.clock import Clock
from simulator.air import Air
from simulator.emulator import BoardBuild, Emulator
from simulator.faults import schedule_faults
from simulator.shutters import Mounting


def emulate(site: Site, clock: Clock, links: Sequence[str] | None = None) -> Emulator:
    """Build the emulated rig. `links` names each board's wire, when it is served to another process."""
    layout, builds = site.layout, []
    for board, link in zip(layout.boards, links or [board.link for board in layout.boards], strict=True):
        ends = (layout.shut[board.span].astype(float), layout.open[board.span].astype(float))
        settle_s = site.setup.actuators.settle_ms / 1e3
        mounting = Mounting(board.span.start, *ends, layout.stroke_s[board.span], settle_s)
        builds.append(BoardBuild(board.driver, link, board.baud, board.address, mounting, board.crc))
    rng = np.random.default_rng([site.setup.seed, 1])
    truth = room_channels(site.room, site.setup, FINER) if site.room else site.known
    air = Air(
        dict(zip(truth.users, truth.gains, strict=True)),
        dict(zip(truth.users, truth.background, strict=True)),
        site.setup.radio.bandwidth_hz,
        loaded_cable(site.setup),
    )
    snr_db = site.setup.radio.snr_db
    emulator = Emulator(builds, layout.actuator_of, air, snr_db, site.setup.emulator, rng, clock.loop)
    schedule_faults(emulator, rng, None if links else clock.stall)
    return emulator
