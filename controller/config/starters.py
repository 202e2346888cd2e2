"""The example configs, which a wheel carries inside this package, and fitting one to a cable."""

import json
import math
import re
import tomllib
from pathlib import Path

from controller.errors import InputError

_HERE = Path(__file__).parent
_PLACEHOLDER = '"/dev/serial/by-id/CHANGE-ME"'
_MOST_SLOTS_ON_A_BENCH = 16
_BENCH = {"height_m": 1.5, "power_dbm": 0, "noise_dbm": -70, "users": 3, "carried": True}
_BENCH_SPACING_M, _HALL_SPACING_M = 0.28, 1.02
_WAVE_IN_CABLE_M_PER_S = 299_792_458 / math.sqrt(1.26)


def starter(name: str) -> str:
    folder = _HERE / "examples" if (_HERE / "examples").is_dir() else _HERE.parents[1] / "configs"
    file = folder / f"{name}.toml"
    if not file.exists():
        raise InputError(f"there is no starter config for {name}; write one by docs/configuration.md")
    return file.read_text(encoding="utf-8")


def fitted_starter(
    device: str | None, port: str | None, slots: int | None, frequency_hz: float | None
) -> str:
    """A short cable gets a bench's settings: a small room, an analyser's power, and one carried antenna."""
    is_bench = slots is not None and slots <= _MOST_SLOTS_ON_A_BENCH
    if device or port:
        text = starter("serial" if device in (None, "native") else str(device))
    else:
        text = starter("bench" if is_bench else "emulated")
    if port:
        text = text.replace(_PLACEHOLDER, json.dumps(port, ensure_ascii=False))
    if slots is None and frequency_hz is None:
        return text
    cable = tomllib.loads(text)["cable"]
    frequency_hz = frequency_hz or cable["frequency_hz"]
    values = {
        "slots": slots or cable["slots"],
        "frequency_hz": frequency_hz,
        "spacing_m": _spacing_near(_BENCH_SPACING_M if is_bench else _HALL_SPACING_M, frequency_hz),
    }
    for key, value in (values | _BENCH if is_bench else values).items():
        text = _with_value(text, key, value)
    return text


def _spacing_near(wanted_m: float, frequency_hz: float) -> float:
    """At an odd number of quarter wavelengths, the echoes of neighbouring slots cancel."""
    half_wave_m = _WAVE_IN_CABLE_M_PER_S / frequency_hz / 2
    return round((math.floor(wanted_m / half_wave_m) + 0.5) * half_wave_m, 5)


def _with_value(text: str, key: str, value: float) -> str:
    """Any comment stays in its column. A key that the starter lacks is left out."""
    written = str(value).lower()
    if key == "frequency_hz":
        written = f"{value / 1e9:.12g}e9" if value >= 1e6 else written

    def line(found: re.Match[str]) -> str:
        setting = f"{key} = {written}"
        return f"{setting} ".ljust(len(found[0])) if found[1] else setting

    return re.sub(rf"(?m)^(?:# )?{key} = \S+( *)", line, text, count=1)
