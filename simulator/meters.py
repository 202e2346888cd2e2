"""The settings of each emulated power meter, and what they do to its readings."""

import math
from typing import ClassVar

from simulator.panel import INIT_IGNORED, NUMBER, SWITCH, Knob, Panel, RefusedError

_METER_KNOBS = {
    "SENS:FREQ": Knob("1000000000", "2400000000", NUMBER),
    "INIT:CONT": Knob("1", "1", SWITCH),
    "TRIG:COUN": Knob("1", "20", r"\+?\d{1,4}"),
    "SENS:AVER:COUN": Knob("4", "256", r"\+?\d+"),
    "SENS:CORR:DCYC": Knob("0", "1", SWITCH),
}
_OFFSET = 100.0
"""Each offset or duty cycle that is switched on multiplies the power by this."""
_DBUV_ABOVE_DBM = 107.0
"""In 50 Ω."""
_UPPER_RANGE_NOISE_W = 1e-4
_TINY_POWER_W = 1e-30
"""Keeps the logarithm of no power finite."""
_MEASURING = "16"
"""The operation status while a measurement is under way."""


class _PowerMeter(Panel):
    TUNING = ("SENS:FREQ",)
    OFFSETS: ClassVar[tuple[str, ...]]

    def _reading(self, factor: float, is_auto_ranging: bool, repeats: float) -> str:
        if self._result is None:
            raise RefusedError('-230,"Data corrupt or stale"')
        watts = abs(self._result) ** 2 * self._feed_w
        if not is_auto_ranging:
            watts += _UPPER_RANGE_NOISE_W
        watts *= factor * _OFFSET ** sum(map(self._is_on, self.OFFSETS))
        dbm = 10 * math.log10(watts + _TINY_POWER_W) + 30
        value = {"W": watts, "DBM": dbm, "DBUV": dbm + _DBUV_ABOVE_DBM}[self.settings["UNIT:POW"]]
        return self._encode([value] * round(repeats))


class Meter(_PowerMeter):
    OFFSETS = ("SENS:CORR:GAIN2", "SENS:CORR:CSET2", "SENS:CORR:DCYC", "CALC:GAIN")
    KNOBS: ClassVar = _METER_KNOBS | {
        "TRIG:SOUR": Knob("IMM", "BUS", "IMM|BUS|HOLD|EXT"),
        "TRIG:DEL:AUTO": Knob("1", "0", SWITCH),
        "UNIT:POW": Knob("DBM", "DBM", "W|DBM"),
        "FORM": Knob("ASC", "REAL", "ASC|REAL"),
        "SENS:MRAT": Knob("NORM", "FAST", "NORM|DOUB|FAST"),
        "SENS:AVER": Knob("1", "0", SWITCH),
        "SENS:AVER:COUN:AUTO": Knob("1", "1", SWITCH),
        "SENS:POW:AC:RANG:AUTO": Knob("1", "0", SWITCH),
        "SENS:POW:AC:RANG": Knob("0", "1", SWITCH),
        "SENS:CORR:GAIN2": Knob("0", "1", SWITCH),
        "SENS:CORR:CSET2": Knob("0", "1", SWITCH),
        "CALC:GAIN": Knob("0", "1", SWITCH),
        "CALC:REL": Knob("0", "1", SWITCH),
        "CALC:MATH": Knob('"(SENS1)"', '"(SENS1/SENS2)"', r'"\(SENS[12]([-/]SENS[12])?\)"'),
        "CALC:FEED": Knob('"POW:AVER"', '"POW:PTAV"', '"POW:(AVER|PEAK|PTAV)"'),
    }

    def command(self, header: str, argument: str) -> None:
        if header == "INIT":
            self._initiate()
            return
        if header.startswith("SENS:AVER") and self.settings["SENS:MRAT"] == "FAST":
            raise RefusedError('-221,"Settings conflict"')
        super().command(header, argument)
        if header == "SENS:AVER:COUN":
            self.settings |= {"SENS:AVER:COUN:AUTO": "0", "SENS:AVER": "1"}
        elif header == "SENS:AVER:COUN:AUTO" and self._is_on(header):
            self.settings["SENS:AVER"] = "1"
        elif header == "SENS:POW:AC:RANG":
            self.settings["SENS:POW:AC:RANG:AUTO"] = "0"
        elif header == "SENS:POW:AC:RANG:AUTO" and self._is_on(header):
            self.settings["SENS:POW:AC:RANG"] = "0"

    def query(self, header: str, argument: str) -> str:
        if header not in ("READ", "FETC"):
            return super().query(header, argument)
        if header == "READ":
            self._initiate()
        self.settings["CALC:REL"] = "0"  # Both queries switch it off, and leave it so.
        is_power = self.settings["CALC:MATH"] == '"(SENS1)"' and self.settings["CALC:FEED"] == '"POW:AVER"'
        factor = 1 if is_power else 1 / self._feed_w
        return self._reading(factor, self._is_on("SENS:POW:AC:RANG:AUTO"), self._number("TRIG:COUN"))

    def _initiate(self) -> None:
        if self._is_on("INIT:CONT"):
            raise RefusedError(INIT_IGNORED)
        if self.settings["TRIG:SOUR"] != "IMM":
            raise RefusedError('-214,"Trigger deadlock"')
        self._sample(with_memory=not self._is_on("TRIG:DEL:AUTO"))


class Nrp(_PowerMeter):
    OFFSETS = ("SENS:CORR:OFFS", "SENS:CORR:DCYC")
    KNOBS: ClassVar = _METER_KNOBS | {
        "TRIG:SOUR": Knob("IMM", "EXT", "IMM|BUS|HOLD|INT|EXT"),
        "TRIG:DEL": Knob("0", "-0.5", NUMBER),
        "UNIT:POW": Knob("W", "DBUV", "W|DBM|DBUV"),
        "FORM": Knob("ASC,0", "REAL,32", "ASC(,0)?|REAL(,32|,64)?"),
        "SENS:FUNC": Knob('"POW:AVG"', '"XTIM:POW"', '"(POW:AVG|POW:BURS:AVG|XTIM:POW)"'),
        "SENS:POW:AVG:BUFF": Knob("0", "1", SWITCH),
        "SENS:AVER": Knob("1", "0", SWITCH),
        "SENS:AVER:COUN:AUTO": Knob("1", "1", SWITCH),
        "SENS:AVER:TCON": Knob("REP", "MOV", "REP|MOV"),
        "SENS:RANG:AUTO": Knob("1", "0", SWITCH),
        "SENS:RANG": Knob("2", "2", "[012]"),
        "SENS:CORR:OFFS": Knob("0", "1", SWITCH),
    }
    _TRACE_POINTS = 260

    def command(self, header: str, argument: str) -> None:
        if header == "ABOR":
            self.done_at = self.now
        elif header != "INIT":
            super().command(header, argument)
        elif self._is_on("INIT:CONT"):
            raise RefusedError(INIT_IGNORED)
        elif self.settings["TRIG:SOUR"] != "IMM" or self._is_on("SENS:POW:AVG:BUFF"):
            self.done_at = math.inf
        else:
            self._sample(with_memory=self.settings["SENS:AVER:TCON"] == "MOV" or self._number("TRIG:DEL") < 0)

    def query(self, header: str, argument: str) -> str:
        if header == "STAT:OPER:COND":
            return _MEASURING if self.now < self.done_at else "0"
        if header != "FETC":
            return super().query(header, argument)
        is_average = self.settings["SENS:FUNC"] == '"POW:AVG"'
        repeats = self._number("TRIG:COUN") if is_average else self._TRACE_POINTS
        return self._reading(1, self._is_on("SENS:RANG:AUTO"), repeats)
