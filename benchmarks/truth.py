"""A controller that is told the emulator's true curves, to set one that measures them against."""

from dataclasses import replace
from functools import partial

import numpy as np

from controller.control.assembly import LoadedConfig, RigParts
from controller.control.control import Control
from controller.planning.actuators import Actuators


def told_the_truth(loaded: LoadedConfig) -> LoadedConfig:
    """It keeps any timings, and needs no margin in its feed gain."""
    emulator, layout = loaded.config.emulator, loaded.layout
    shutters = RigParts(loaded).emulator.devices[0].shutters

    def curve(row: int, positions: np.ndarray) -> np.ndarray:
        blades = np.repeat(positions[:, None], shutters.count, axis=1).astype(float)
        return shutters.response(blades, emulator.leakage)[:, row]

    model = Actuators.build(
        layout, loaded.config, {row: partial(curve, row) for row in range(shutters.count)}
    )
    lost_motion = shutters.backlash + 2 * emulator.stop_short * model.travel
    times = {name: getattr(loaded.actuators, name) for name in ("cruise_s", "ramp_s", "lag_s")}
    radio = loaded.config.radio.model_copy(update={"margin_db": 0})
    actuators = replace(model, backlash=lost_motion, **times)
    return replace(loaded, actuators=actuators, config=loaded.config.model_copy(update={"radio": radio}))


def two_frames(loaded: LoadedConfig) -> dict:
    control = Control(RigParts(loaded))
    return control.clock.run(control.run(2))


def snr_db(summary: dict) -> float:
    """The mean, over four users, of what was delivered."""
    return float(np.mean([10 * np.log10(2 ** (4 * user["delivered_rate"]) - 1) for user in summary["users"]]))
