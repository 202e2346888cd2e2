"""`open_rig`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from controller.api import checks
from controller.api.callbacks import OwnReceiver, Worker
from controller.api.carrier import Carrier
from controller.api.rig import Rig
from controller.api.session import Session
from controller.arrays import Ints
from controller.config.loading import load
from controller.control import warnings
from controller.control.assembly import LoadedConfig, RigConfig, RigParts
from controller.control.assembly.physics import room_warning
from controller.control.assembly.placement import ReceiverPlacement
from controller.control.control import Control
from controller.errors import InputError, warn
from controller.hardware.receivers.receiver import Receiver
from controller.limits import MAX_USERS

OwnReceivers = Mapping[int, Callable[[Ints], Any]]


def open_rig(
    config: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    receivers: OwnReceivers | None = None,
    *,
    timeout_s: float = 10.0,
    carry: Callable[[int], object] | None = None,
) -> Rig:
    """Connect to a rig, and put its shutters in the safe state. Use it in a `with` block, or `close` it.

    `config` is a TOML file; without one, the rig is the built-in emulated one. `settings` are dotted config
    keys, as for --set. `receivers` maps users, numbered from 1, to functions that replace the config's
    receivers. Each is given the positions now held, one per actuator, and returns one fresh reading: a
    complex amplitude gain, or a real, linear power gain. `timeout_s` is how long one of those, or a
    planner, may take. `carry` is for a rig with one antenna. It is given a user, and returns once the antenna
    is at their place.
    """
    _check_arguments(settings, receivers, timeout_s)
    if carry is not None and not callable(carry):
        raise InputError("carry must be a function of a user's number, or None")
    loaded, channels_to_come = _load(config, dict(settings or {}), has_own_receivers=bool(receivers))
    for warning in (*warnings.calibration_warnings(loaded), *warnings.config_warnings(loaded.config)):
        warn(warning)
    if loaded.room and loaded.config.emulated and (too_large := room_warning(loaded.config)):
        warn(too_large)
    parts = RigParts(loaded.for_measuring(), prefer_virtual=True)
    control = Control(parts)
    chosen: dict[int, Receiver] = {}
    for user, function in sorted((receivers or {}).items()):
        worker = Worker(function, f"the receiver of user {user}", parts.clock, timeout_s)
        chosen[int(user)] = OwnReceiver(worker, lambda: control.rig.positions_now, parts.clock)
    if not chosen and parts.has_receivers:
        placement = parts.placement()
    else:  # The keys say where the caller's own receivers stand, unless the caller can also carry one.
        is_carried = len(chosen) == 1 and loaded.config.sounding.carried
        if is_carried and not carry and len(loaded.places) > 1:
            is_carried = False
            warn(f"with no `carry` function, your receiver is taken to stand at user {min(chosen)}")
        placement = ReceiverPlacement(
            chosen,
            is_movable=1 in chosen or bool(carry),
            places=loaded.places if is_carried else (),
            stays_at=loaded.config.sounding.antenna_at,
        )
    session = Session(control, placement)
    session.open()
    return Rig(session, loaded, timeout_s, channels_to_come, Carrier(placement, carry, may_prompt=not chosen))


def _check_arguments(settings: object, receivers: object, timeout_s: object) -> None:
    if settings is not None and not (
        isinstance(settings, Mapping) and all(isinstance(key, str) for key in settings)
    ):
        raise InputError('settings must map dotted keys to values, as in {"cable.slots": 12}')
    if receivers is not None:
        if not isinstance(receivers, Mapping) or not all(map(callable, receivers.values())):
            raise InputError("receivers must map users to functions, as in {1: read}")
        for user in receivers:
            checks.whole_number(user, "a user in receivers", MAX_USERS)
    if not (isinstance(timeout_s, int | float) and timeout_s > 0):
        raise InputError(f"timeout_s is {checks.shown(timeout_s)}; give a positive number of seconds")


def _load(
    config_path: object, settings: dict[str, Any], has_own_receivers: bool
) -> tuple[LoadedConfig, Path | None]:
    path = None if config_path is None else checks.path(config_path, "config")
    if has_own_receivers:
        settings["receivers"] = []
    config = load(RigConfig, path, list(settings.items()))
    # The channels file that a config names may be the one that is about to be measured.
    to_come = config.channels if config.channels and not config.channels.exists() else None
    return LoadedConfig.of(config, path, measuring=bool(to_come)), to_come
