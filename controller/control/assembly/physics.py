"""The modelled room across a band, and the loaded cable, for a config."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.cable_loading import CableLoading
from controller.channels import Channels, UserChannel
from controller.config.layout import Layout
from controller.control.assembly.rig_config import RigConfig
from controller.errors import InputError
from controller.files.slot_table import read_slot_table
from controller.following.geometry import Geometry
from controller.limits import size_problem
from simulator.cable import OUR_TABLE, LoadedCable, SlotTable
from simulator.room import LIGHT_M_PER_S, Room, band_offsets_hz, spacing_m

FINER = 3
"""The emulator's truth has this many frequencies for each of the controller's, so no plan fits it exactly."""
_LEAST_RETURN_LOSS_DB = 10.0
_SHORT_CABLE = 0.25
"""A share of the room's length."""
_NEAR_BRAGG = 0.15
"""In half wavelengths. Further than this from a whole number, no cascade is needed to tell."""


def room_channels(room: Room, config: RigConfig, finer: int = 1) -> Channels:
    radio = config.radio
    if radio.cases == 1:
        return replace(Channels.of(room.channels()), background=room.backgrounds())
    if problem := size_problem((len(room.users), radio.cases, room.cable.slots)):
        raise InputError(f"radio.bandwidth_hz = {radio.bandwidth_hz:g}: {problem}")
    offsets_hz = band_offsets_hz(radio.bandwidth_hz, radio.cases * finer)
    return replace(
        Channels.of(np.stack([room.detuned(offset).channels() for offset in offsets_hz], axis=1)),
        background=np.stack([room.backgrounds(offset) for offset in offsets_hz], axis=1),
        frequencies_hz=room.cable.frequency_hz + offsets_hz,
    )


def geometry_of(config: RigConfig, layout: Layout) -> Geometry:
    cable, room = config.cable, config.room
    return Geometry(
        slots_x_m=spacing_m(cable, room) * np.arange(cable.slots) - room.length_m / 2,
        height_m=cable.height_m,
        loss_db_per_m=cable.loss_db_per_m,
        permittivity=cable.permittivity,
        frequencies_hz=cable.frequency_hz + config.offsets_hz,
        floor_m=np.array([room.length_m, room.width_m]),
        sizes=layout.sizes,
    )


def channel_at(place: Floats, room: Room | None, config: RigConfig) -> UserChannel:
    """The true channel of a visitor. With no modelled room, it is that of an empty one."""
    room = room or Room.draw(
        config.cable, config.room.model_copy(update={"scatterers": 0}), np.random.default_rng(0)
    )
    return UserChannel.of(room.channels_across(config.offsets_hz)(np.append(place, 0)))


def loaded_cable(config: RigConfig) -> LoadedCable | None:
    emulator = config.emulator
    return _cable(config, emulator.slot_table or OUR_TABLE, emulator.slot) if emulator.is_loaded else None


def with_true_loading(channels: Channels, config: RigConfig) -> Channels:
    """For a controller that is told the emulated room, and would have measured the loading too."""
    cable = loaded_cable(config)
    if not cable:
        return channels
    loading = CableLoading.of(cable.table.s21[-1] / cable.table.s21[0], cable.round_trips(config.offsets_hz))
    return replace(channels, loading=CableLoading.stack([loading] * len(channels), config.radio.cases))


def room_warning(config: RigConfig) -> str | None:
    span_m = spacing_m(config.cable, config.room) * (config.cable.slots - 1)
    is_default = "length_m" not in config.room.model_fields_set
    if not (is_default and config.cable.spacing_m and span_m < _SHORT_CABLE * config.room.length_m):
        return None
    return (
        f"the cable is {span_m:.3g} m long, at one end of a modelled room of {config.room.length_m:g} m, "
        "so most users are out of its reach; set room.fit_to_cable = true"
    )


def spacing_warning(config: RigConfig) -> str | None:
    """Slots a whole number of half wavelengths apart reflect in step, and little reaches the far ones."""
    cable, spacing = config.cable, spacing_m(config.cable, config.room)
    if not (cable.spacing_m or config.emulator.is_loaded):  # The spacing is only a default.
        return None
    half_wave_m = LIGHT_M_PER_S / (2 * cable.frequency_hz * np.sqrt(cable.permittivity))
    nearest = round(spacing / half_wave_m)
    if not nearest or abs(spacing / half_wave_m - nearest) > _NEAR_BRAGG:
        return None
    model = loaded_cable(config) or _cable(config, OUR_TABLE, "two_blades")
    return_loss_db = -20 * np.log10(abs(model.waves(np.ones(cable.slots), np.zeros(1)).s11[0]) + 1e-30)
    if return_loss_db >= _LEAST_RETURN_LOSS_DB:
        return None
    return (
        f"slots {spacing:.4f} m apart are nearly {nearest} half wavelengths apart in the cable, "
        f"so their reflections add up: with all open, expect a return loss of {return_loss_db:.0f} dB. "
        f"A spacing of {(nearest + 0.5) * half_wave_m:.4f} m avoids that"
    )


def _cable(config: RigConfig, table: Path, variant: str | None) -> LoadedCable:
    return LoadedCable(
        SlotTable(*read_slot_table(table, variant)), config.cable, spacing_m(config.cable, config.room)
    )
