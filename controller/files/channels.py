"""The channels table: user, slot, and a complex gain (docs/files.md)."""

from pathlib import Path

import numpy as np

from controller.arrays import Complexes
from controller.errors import InputError, listed
from controller.files.table import read_table
from controller.limits import MAX_SLOTS, MAX_USERS

_HEADINGS = "user, slot, re, im (or magnitude_db, phase_deg)"


def read_channels(path: Path) -> Complexes:
    """Users × slots. Every pair must be there exactly once."""
    table = read_table(path, lambda names: {"user", "slot"} <= set(names), _HEADINGS, MAX_USERS * MAX_SLOTS)
    values = table.complex_values()
    if values is None:
        raise InputError(f"{path}: a channel needs a phase; give the columns {_HEADINGS}")
    users, slots = table.integers("user", 1, MAX_USERS), table.integers("slot", 1, MAX_SLOTS)
    table.refuse_repeats(user=users, slot=slots)
    channels = np.full((users.max(), slots.max()), np.nan, complex)
    channels[users - 1, slots - 1] = values
    for user, row in enumerate(channels, 1):
        if len(missing := np.flatnonzero(np.isnan(row)) + 1):
            nearest = np.argmin(np.abs((users - user) * MAX_SLOTS + slots - missing[0]))
            raise table.error(
                int(nearest),
                f"user {user} is missing {listed('slot', missing)} near here; "
                f"give each of users 1 to {len(channels)} a row for each of slots 1 to {len(row)}",
            )
    return channels


def channels_as_csv(channels: Complexes) -> str:
    rows = (
        f"{user},{slot},{gain.real!r},{gain.imag!r}\n"
        for user, gains in enumerate(channels.tolist(), 1)
        for slot, gain in enumerate(gains, 1)
    )
    return "user,slot,re,im\n" + "".join(rows)
