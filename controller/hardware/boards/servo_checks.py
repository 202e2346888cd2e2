"""What the registers of a bus servo mean for a shutter. It does no I/O; docs/servos.md has the table."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from math import sqrt
from typing import NamedTuple

from controller.hardware.boards.groupreads import Values
from firmware_protocol import dynamixel, feetech
from firmware_protocol.servobus import COUNTS_PER_TURN, Register

WITH_MAKERS_TOOL = "with the maker's tool"
_OR_MEASURE_STROKES = "or measure the strokes with `lcxctl calibrate timing`"
_POSITIONS_DEPEND_ON_IT = (
    f"so the config's positions and any calibration hold only while it stays so; change it {WITH_MAKERS_TOOL}"
)
_MOST_VALUES_SHOWN = 4
_PAST_THE_SEAM = 32
"""A shaft that rests at 0 or 4095 may read this many counts beyond, without having made a turn."""
_STS3215_SPEED = 3000
"""Counts a second, for the slower of its two versions. A limit above that slows nothing."""
_SHIPPED_P_GAINS = {dynamixel.XL330_M288: 400, dynamixel.XL430_W250: 640}


class RegisterFinding(NamedTuple):
    """Reads as "<subject> is <value>, <consequence>"."""

    subject: str
    value: int | str
    consequence: str
    """With its cure."""
    usable: bool = True

    def __str__(self) -> str:
        return f"{self.subject} is {self.value}, {self.consequence}"


class ServoRole(NamedTuple):
    """Where a servo stands in the rig."""

    servo: int
    neighbours: range
    """Every ID of its board."""
    travel: int


Check = Callable[[Values, ServoRole], Iterator[RegisterFinding]]


def register_name(name: str, register: Register) -> str:
    return f"{name} (register {register.address})"


def check_dynamixel(values: Values, place: ServoRole) -> Iterator[RegisterFinding]:
    if values["model"] not in (dynamixel.XL330_M077, dynamixel.XL330_M288, dynamixel.XL430_W250):
        model = register_name("the model", dynamixel.MODEL)
        yield RegisterFinding(model, values["model"], "which is not an XL330 or XL430, but is driven as one")
    if values["drive_mode"] & dynamixel.REVERSE:
        drive_mode = register_name("Drive Mode", dynamixel.DRIVE_MODE)
        yield RegisterFinding(
            drive_mode, values["drive_mode"], f"whose bit 0 reverses the direction, {_POSITIONS_DEPEND_ON_IT}"
        )
    if offset := values["offset"]:
        subject = register_name("Homing Offset", dynamixel.HOMING_OFFSET)
        if abs(offset) > dynamixel.LARGEST_OFFSET:
            ignored = f"which position mode ignores beyond ±{dynamixel.LARGEST_OFFSET}"
            yield RegisterFinding(subject, offset, f"{ignored}; set it to 0 {WITH_MAKERS_TOOL}")
        else:
            yield RegisterFinding(subject, offset, f"which shifts every position, {_POSITIONS_DEPEND_ON_IT}")
    yield from _check_secondary_id(values["secondary_id"], place)
    if values["moving_threshold"] > dynamixel.USUAL_MOVING_THRESHOLD:
        yield RegisterFinding(
            register_name("Moving Threshold", dynamixel.MOVING_THRESHOLD),
            values["moving_threshold"],
            "so a slowly moving shaft passes for still; "
            f"set it to {dynamixel.USUAL_MOVING_THRESHOLD} {WITH_MAKERS_TOOL}",
        )
    if values["startup"] & dynamixel.RESTORE_RAM:
        yield RegisterFinding(
            register_name("Startup Configuration", dynamixel.STARTUP),
            values["startup"],
            "so its gains come from a backup at power-on; "
            f"if that is not meant, clear bit 1 {WITH_MAKERS_TOOL}",
        )
    pwm_limit = register_name("PWM Limit", dynamixel.PWM_LIMIT)
    yield from _check_drive(pwm_limit, values["pwm_limit"], dynamixel.FULL_PWM)
    yield from _check_p_gain(values)


def _check_secondary_id(secondary: int, place: ServoRole) -> Iterator[RegisterFinding]:
    if secondary > dynamixel.LAST_ID or secondary == place.servo:
        return
    subject = register_name("Secondary ID", dynamixel.SECONDARY_ID)
    cure = f"set it to 255 {WITH_MAKERS_TOOL}"
    if secondary in place.neighbours:
        yield RegisterFinding(
            subject, secondary, f"so it would take another shutter's goals; {cure}", usable=False
        )
    else:
        yield RegisterFinding(subject, secondary, f"so it also takes any goals for that ID; {cure}")


def _check_p_gain(values: Values) -> Iterator[RegisterFinding]:
    """A gain may have been tuned to the shutter, so it is never overwritten."""
    subject, gain = register_name("Position P Gain", dynamixel.P_GAIN), values["p_gain"]
    cure = f"switch the servo off and on, or set it {WITH_MAKERS_TOOL}"
    shipped = _SHIPPED_P_GAINS.get(values["model"], 0)
    if not gain:
        yield RegisterFinding(subject, gain, f"so the shaft cannot move; {cure}", usable=False)
    elif gain < shipped:
        yield RegisterFinding(
            subject, gain, f"below the {shipped} it shipped with, so it may stop short; {cure}"
        )


def check_feetech(values: Values, place: ServoRole) -> Iterator[RegisterFinding]:
    if values["model"] != feetech.STS3215:
        model = register_name("the model", feetech.MODEL)
        yield RegisterFinding(model, values["model"], "which is not an STS3215, but is driven as one")
    yield from _check_phase(values["phase"], values["position"])
    if offset := feetech.offset_counts(values["offset"]):
        subject = register_name("the position offset", feetech.OFFSET)
        yield RegisterFinding(subject, offset, f"which shifts every position, {_POSITIONS_DEPEND_ON_IT}")
    if values["resolution"] > 1:
        subject = register_name("the angle resolution", feetech.RESOLUTION)
        yield RegisterFinding(
            subject, values["resolution"], f"which magnifies every move, {_POSITIONS_DEPEND_ON_IT}"
        )
    for side, register in (
        ("positive", feetech.POSITIVE_DEAD_BAND),
        ("negative", feetech.NEGATIVE_DEAD_BAND),
    ):
        if (counts := values[f"{side}_dead_band"]) > 1:
            cure = f"set it to 1 {WITH_MAKERS_TOOL}, or allow for it in actuators.tolerance"
            subject = register_name(f"the {side} dead band", register)
            yield RegisterFinding(
                subject, counts, f"so a shaft may rest that many counts from its goal; {cure}"
            )
    if not values["p_gain"]:
        subject = register_name("the P gain", feetech.P_GAIN)
        yield RegisterFinding(
            subject, 0, f"so the shaft cannot move; raise it {WITH_MAKERS_TOOL}", usable=False
        )
    max_torque = register_name("the maximum torque", feetech.MAX_TORQUE)
    yield from _check_drive(max_torque, values["max_torque"], feetech.FULL_TORQUE)
    yield from _check_factory_limits(values, place.travel)


def _check_phase(phase: int, position: int) -> Iterator[RegisterFinding]:
    subject = register_name("the phase", feetech.PHASE)
    if phase & feetech.REVERSE_FEEDBACK:
        yield RegisterFinding(
            subject, phase, f"whose bit 7 reverses the direction, {_POSITIONS_DEPEND_ON_IT}"
        )
    if not phase & feetech.MULTI_TURN:
        return
    cure = f"clear that bit {WITH_MAKERS_TOOL}"
    if -_PAST_THE_SEAM <= position < COUNTS_PER_TURN + _PAST_THE_SEAM:
        risk = "which fails once a shaft is turned past 0 or 4095"
        yield RegisterFinding(subject, phase, f"whose bit 4 turns on multi-turn feedback, {risk}; {cure}")
    else:
        # The turn cannot just be dropped from the reading: the servo might unwind it, shutter and all.
        wound = f"whose bit 4 turns on multi-turn feedback, and the position reads {position}"
        yield RegisterFinding(
            subject, phase, f"{wound}; {cure}, and switch the servo off and on", usable=False
        )


def _check_factory_limits(values: Values, travel: int) -> Iterator[RegisterFinding]:
    """A limit of 0, or one that the firmware does not have, is taken as none."""
    cure = f"raise it {WITH_MAKERS_TOOL}, {_OR_MEASURE_STROKES}"
    speed = values.get("speed_limit", 0) * feetech.SPEED_STEP
    if 0 < speed < _STS3215_SPEED:
        subject = register_name("the speed limit", feetech.SPEED_LIMIT)
        slow = f"so a stroke takes {travel / speed * 1e3:.0f} ms or more"
        yield RegisterFinding(subject, values["speed_limit"], f"{slow}; {cure}")
    if limit := values.get("acceleration_limit", 0):
        acceleration = limit * max(values["acceleration_multiplier"], 1) * feetech.ACCELERATION_STEP
        stroke_s = 2 * sqrt(travel / acceleration)
        if stroke_s > travel / _STS3215_SPEED:
            subject = register_name("the acceleration limit", feetech.ACCELERATION_LIMIT)
            yield RegisterFinding(subject, limit, f"so a stroke may take {stroke_s * 1e3:.0f} ms; {cure}")


def _check_drive(subject: str, value: int, full: int) -> Iterator[RegisterFinding]:
    cure = f"set it to {full} {WITH_MAKERS_TOOL}"
    if not value:
        yield RegisterFinding(subject, value, f"so the shaft cannot move; {cure}", usable=False)
    elif value < full:
        yield RegisterFinding(
            subject, value, f"so the servo is slower and weaker than rated; {cure}, {_OR_MEASURE_STROKES}"
        )


def wrong_supply(values: Values, registers: Mapping[str, Register]) -> RegisterFinding | None:
    """For a servo that flags its input voltage. None if the cause has passed, so that a reset clears it."""
    low, high = values["min_voltage"], values["max_voltage"]
    if low < values["voltage"] < high:
        return None
    where = f"registers {registers['min_voltage'].address} and {registers['max_voltage'].address}"
    limits = f"not within its limits of {low / 10:.1f} to {high / 10:.1f} V ({where})"
    cure = f"correct the supply, or wrongly set limits {WITH_MAKERS_TOOL}"
    volts = f"{values['voltage'] / 10:.1f} V"
    return RegisterFinding("the input voltage", volts, f"{limits}, so it stays out of service; {cure}")


def odd_ones_out(
    servos: Mapping[int, Values], registers: Mapping[str, Register]
) -> Iterator[tuple[int, RegisterFinding]]:
    """The servos, by index, in which one of these registers differs from most others of their model."""
    by_model: defaultdict[int, dict[int, Values]] = defaultdict(dict)
    for index, values in servos.items():
        by_model[values["model"]][index] = values
    for fellows in by_model.values():
        for name, register in registers.items():
            usual = Counter(values[name] for values in fellows.values()).most_common(1)[0][0]
            subject = register_name(f"the {name.replace('_', ' ')}", register)
            cure = f"if that is not meant, change it {WITH_MAKERS_TOOL}"
            consequence = f"where others of its model have {usual}; {cure}"
            for index, values in fellows.items():
                if values[name] != usual:
                    yield index, RegisterFinding(subject, values[name], consequence)


def describe(
    findings: Iterable[tuple[int, RegisterFinding]], name: Callable[[Iterable[int]], str]
) -> list[str]:
    """One line for each kind of finding, however many servos have it."""
    kinds: defaultdict[RegisterFinding, dict[int, str]] = defaultdict(dict)
    for index, finding in findings:
        kinds[finding._replace(value="")][index] = str(finding.value)
    lines = []
    for kind, by_index in kinds.items():
        values = list(dict.fromkeys(by_index.values()))
        shown = " or ".join(values[:_MOST_VALUES_SHOWN])
        if len(values) > _MOST_VALUES_SHOWN:
            shown += " and so on"
        lines.append(f"{name(by_index)}: {kind._replace(value=shown)}")
    return lines
