"""The calibration file, versions 1 to 4 (docs/files.md)."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from controller.arrays import Complexes, Floats, Ints
from controller.errors import InputError
from controller.files.disk import read_text
from controller.limits import MAX_SLOTS
from controller.measuring.replacement import Trust
from controller.planning.actuators import ramped_s

Finding = Literal["stuck", "leaky", "weak", "non-monotone", "unverified", "reversed"]
"""What a sweep can find wrong with an actuator, or with its own readings. The gravest comes first."""
SlotCount = Annotated[float, Field(gt=-1e15, lt=1e15)]
Milliseconds = Annotated[float, Field(ge=0, le=1e6)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class RigIdentity(_Record):
    """What a calibration is tied to. The lists have one entry per actuator."""

    name: str
    frequency_hz: float
    sizes: list[Annotated[int, Field(ge=1, le=MAX_SLOTS)]]
    shut: list[int]
    open: list[int]

    def has_servos_of(self, other: "RigIdentity") -> bool:
        """Speeds are in counts, and other limits may mean another driver's. The frequency does not matter."""
        return set(self.differences(other)) <= {"frequency"}

    def differences(self, other: "RigIdentity", but_for: Collection[int] = ()) -> list[str]:
        """Of the travel, only its limits count, and not those of the actuators `but_for`."""

        def limits(rig: RigIdentity) -> list[set[int]]:
            ends = enumerate(zip(rig.shut, rig.open, strict=False), 1)
            return [set(pair) for number, pair in ends if number not in but_for]

        differs = {
            "name": self.name != other.name,
            "frequency": self.frequency_hz != other.frequency_hz,
            "slots or groups": self.sizes != other.sizes,
            "travel": limits(self) != limits(other),
        }
        return [what for what, does in differs.items() if does]


class Curve(_Record):
    """One actuator's amplitude, rising from 0 to 1 along `positions`, and what was learnt in measuring it."""

    actuator: int = Field(ge=1, le=MAX_SLOTS)
    status: Literal["good", Finding]
    """The gravest finding. Decisions go by `findings`, so that it hides none of the others."""
    other_findings: tuple[Finding, ...] = ()
    borrowed: bool = False
    """The curve is the median of the good ones, not this actuator's own."""
    positions: list[SlotCount] = Field(min_length=2)
    amplitudes: list[Annotated[float, Field(ge=0, le=1)]]
    phases_deg: list[SlotCount]
    """Relative to fully open."""
    backlash: float | None = Field(None, ge=0, lt=1e15)
    residual: float | None = Field(None, ge=0, le=1e15)
    check_error: float | None = Field(None, ge=0, le=1e15)
    stuck_at: SlotCount | None = None

    @model_validator(mode="after")
    def _invertible(self) -> Self:
        if not len(self.positions) == len(self.amplitudes) == len(self.phases_deg):
            raise ValueError("positions, amplitudes and phases_deg differ in length")
        if abs(np.sign(np.diff(self.positions)).sum()) != len(self.positions) - 1:
            raise ValueError("positions must all rise or all fall")
        if (np.diff(self.amplitudes) < 0).any() or (self.amplitudes[0], self.amplitudes[-1]) != (0, 1):
            raise ValueError("amplitudes must rise from 0 to 1")
        return self

    @property
    def findings(self) -> frozenset[Finding]:
        return frozenset(
            self.other_findings if self.status == "good" else (self.status, *self.other_findings)
        )

    @property
    def trust(self) -> Trust:
        """In the curve. One that shows a defect of the shutter may still have borne checking."""
        if self.findings & {"stuck", "leaky"}:
            return Trust.FAILED
        return Trust.DOUBTFUL if self.findings & {"weak", "unverified"} else Trust.PASSED

    def with_findings(self, findings: Collection[Finding]) -> Self:
        ranked = gravest_first(findings)
        status = ranked[0] if ranked else "good"
        return self.model_copy(update={"status": status, "other_findings": tuple(ranked[1:])})

    def at(self, positions: Ints | Floats) -> Complexes:
        way = np.sign(self.positions[-1] - self.positions[0])
        size, phase = (
            np.interp(way * positions, way * np.array(self.positions), values)
            for values in (self.amplitudes, self.phases_deg)
        )
        return size * np.exp(1j * np.radians(phase))

    @property
    def has_phase(self) -> bool:
        """A measured phase is never exactly 0 throughout."""
        return any(self.phases_deg)

    def position_at(self, amplitude: float) -> float:
        return float(np.interp(amplitude, self.amplitudes, self.positions))

    def summary(self) -> dict[str, Any]:
        """For output. An actuator with no curve of its own, and none borrowed, has no figures."""
        known = self.borrowed or self.residual is not None

        def position(amplitude: float) -> float | None:
            return float(f"{self.position_at(amplitude):.6g}") if known else None

        return self.model_dump(exclude={"other_findings", "positions", "amplitudes", "phases_deg"}) | {
            "findings": gravest_first(self.findings),
            "position_at": {str(amplitude): position(amplitude) for amplitude in (0.25, 0.5, 0.75)},
            "usable_range": [position(0.01), position(0.99)],
            "phase_shift_deg": self.phases_deg[-1] - self.phases_deg[0] if self.has_phase else None,
        }


class MoveTime(_Record):
    """How long one actuator's moves take, without the config's settling time or the board's delay."""

    actuator: int = Field(ge=1, le=MAX_SLOTS)
    method: Literal["position", "probe"]
    counts_per_s: float = Field(ge=1e-3, le=1e9)
    """Its top speed."""
    ramp_ms: Milliseconds
    lag_ms: Milliseconds

    def ms(self, counts: float) -> float:
        return self.lag_ms + float(ramped_s(np.array(1e3 * counts / self.counts_per_s), self.ramp_ms))


class Calibration(_Record):
    """It is written as the earliest version that can hold it.

    Version 2 adds `timings`, 3 the status "leaky", and 4 `other_findings`.
    """

    format: Literal["lcxctl-calibration"] = "lcxctl-calibration"
    version: Literal[1, 2, 3, 4] = 4
    rig: RigIdentity | None
    actuators: list[Curve]
    timings: list[MoveTime] = []

    @model_validator(mode="after")
    def _each_once(self) -> Self:
        if not (self.actuators or self.timings):
            raise ValueError("it has neither curves nor timings")
        for numbers in ([each.actuator for each in self.actuators], [each.actuator for each in self.timings]):
            has_repeats = len(set(numbers)) != len(numbers)
            if has_repeats or (self.rig and max(numbers, default=0) > len(self.rig.sizes)):
                raise ValueError("an actuator is listed twice, or is not one of the rig's")
        return self

    def slots(self) -> list[dict[str, Any]]:
        """A summary for each slot. The slots of a group share their actuator's."""
        sizes = self.rig.sizes if self.rig else [1] * MAX_SLOTS
        ends = np.cumsum(sizes).tolist()
        summaries = []
        for curve in self.actuators:
            last, size = ends[curve.actuator - 1], sizes[curve.actuator - 1]
            summaries += [{"slot": slot, **curve.summary()} for slot in range(last - size + 1, last + 1)]
        return summaries

    def as_json(self) -> str:
        version = 2 if self.timings else 1
        if any(curve.status == "leaky" for curve in self.actuators):
            version = 3
        if any(curve.other_findings for curve in self.actuators):
            version = 4
        left_out = {"other_findings"} if version < 4 else None
        head = self.model_dump(include={"format", "version", "rig"}) | {"version": version}
        text = json.dumps(head).removesuffix("}") + _as_lines("actuators", self.actuators, left_out)
        if self.timings:
            text += _as_lines("timings", self.timings)
        return text + "}\n"

    @classmethod
    def read_if_usable(cls, path: Path | None) -> Self | None:
        try:
            return cls.read(path) if path else None
        except InputError:
            return None

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(read_text(path))
        except ValidationError as error:
            problems = {".".join(map(str, detail["loc"])): detail["msg"] for detail in error.errors()}
            versions = [detail["input"] for detail in error.errors() if detail["loc"] == ("version",)]
            if versions and isinstance(versions[0], int):
                raise InputError(
                    f"{path}: a newer lcxctl wrote this calibration; upgrade to read it"
                ) from None
            where, problem = next(iter(problems.items()))
            if where:
                problem = f"{where}: {problem}"
            raise InputError(
                f"{path}: not a usable calibration ({problem}); make one with `lcxctl calibrate`"
            ) from None


def gravest_first(findings: Collection[Finding]) -> list[Finding]:
    return [each for each in get_args(Finding) if each in findings]


def _as_lines(key: str, records: Sequence[_Record], left_out: set[str] | None = None) -> str:
    """One more member of a JSON object, with a line for each record."""
    lines = [record.model_dump_json(exclude=left_out) for record in records]
    return f', "{key}": [\n' + ",\n".join(lines) + "\n]"
