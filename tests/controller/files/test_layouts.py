"""Makers' layouts, with made-up numbers: as saved, and with other units, trace orders and line ends."""

import pytest

from controller.errors import InputError
from controller.files.traces import read_s21
from tests.support.paths import DATA, shared

FIELDFOX, TWO_BLOCKS = "fieldfox_one_trace.csv", "fieldfox_s11_first.csv"
ENA, SIGLENT, ANRITSU = "ena_filler_column.CSV", "siglent.csv", "anritsu_log_mag.csv"
PNA, UNMEASURED, BALANCED = "pna_ports_3_4.csv", "fieldfox_s21_not_measured.s2p", "pna_balanced.s4p"
IN_MHZ = {"3490000000": "3490", "3500000000": "3500", "3510000000": "3510"}
line_ends = pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])


def layout(name, changes=None):
    text = (DATA / "layouts" / name).read_text()
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    return text


def read(folder, name, text, units=None, trace=None):
    (folder / name).write_text(text)
    point = read_s21(folder / name, 3.5e9, units, trace)
    return pytest.approx(point.s21), point.has_phase


def block(trace, unit, value, hz=3_500_000_000):
    return f"! DATA Freq,{trace}\n! FREQ UNIT Hz\n! DATA UNIT {unit}\nBEGIN\n{hz},{value}\nEND\n"


@line_ends
@pytest.mark.parametrize(
    ("name", "options", "value", "phase_deg"),
    [
        (FIELDFOX, [], [0.01, 0], None),
        (TWO_BLOCKS, [], [0.01, 0], None),
        (ENA, ["--units", "hz,db"], [0.01, 0], None),
        (ENA, ["--units", "hz,db,deg"], [0.01, 0], None),
        (SIGLENT, [], [0.01, 0], None),
        (ANRITSU, [], [2, 0], None),
        (PNA, ["--trace", "S43"], [0, 0.01], 90),
        (PNA, ["--trace", "s34"], [0.001, 0], 0),
    ],
)
def test_each_layout_gives_its_value(lcxctl, tmp_path, name, options, value, phase_deg, end):
    (tmp_path / name).write_text(layout(name), newline=end)
    result = lcxctl("inspect", name, *options, "--json").json
    assert result["s21"] == pytest.approx(value, abs=1e-9)
    assert result["phase_deg"] == pytest.approx(phase_deg)
    assert result["trace"] == (options[1].upper() if "--trace" in options else "S21")


@line_ends
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (PNA, "only S33, S34, S43; pick the one from the feed to the probe, as in --trace S43"),
        (UNMEASURED, "S21 was not measured"),
        (BALANCED, "mixed-mode"),
        (ENA, "--units"),
    ],
)
def test_each_unusable_layout_is_refused_with_its_cause(lcxctl, tmp_path, name, cause, end):
    (tmp_path / name).write_text(layout(name), newline=end)
    outcome = lcxctl("inspect", name)
    assert outcome.code == 2 and name in outcome.err and cause in outcome.err


@pytest.mark.parametrize(
    ("name", "changes", "units", "expected"),
    [
        (TWO_BLOCKS, {"UNIT Hz": "UNIT MHz", **IN_MHZ}, None, (0.01, False)),
        (TWO_BLOCKS, {"S21": "S22", "S11": "S21"}, None, (10 ** (-12 / 20), False)),
        (TWO_BLOCKS, {"S21": "S12"}, None, (0.01, False)),
        (FIELDFOX, {",": ";"}, "ghz,re,im", (0.01, False)),
        (FIELDFOX, {"UNIT dB": "UNIT Linear", ",-": ",0."}, None, (0.4, False)),
        (FIELDFOX, {"UNIT dB": "UNIT", ",-": ",0."}, "hz,mag", (0.4, False)),
        (FIELDFOX, {"Freq,S21": "Freq,S11,S21", "0,-": "0,-3,-"}, None, (0.01, False)),
        (FIELDFOX, {"Freq,S21": "Freq,S21 Memory,S21", "0,-": "0,-3,-"}, None, (0.01, False)),
        (ENA, {"E+009": "E+000"}, "ghz,db,rad", (0.01, False)),
        (ENA, {"+0.00000000000E+000": "90"}, "hz,db,deg", (0.01j, True)),
        (SIGLENT, {"Log Mag": "Lin Mag", ",-": ",", "e+01": "e-01"}, None, (0.4, False)),
        (SIGLENT, {"e+09": "e+03"}, "mhz,db", (0.01, False)),
        (SIGLENT, {"e+09": "", "Frequency,Form": "Frequency (GHz),Form"}, None, (0.01, False)),
        (ANRITSU, {"(MHz)": "(GHz)", "3490": "3.49", "3500": "3.5", "3510": "3.51"}, None, (2, False)),
        (ANRITSU, {"Value\n": "Value\n1,3500,-7\n"}, "hz,db,deg", (2, False)),
        (ANRITSU, {"Log Mag": "Lin Mag"}, None, (6.020599913, False)),
    ],
)
def test_other_units_and_orders_are_read(tmp_path, name, changes, units, expected):
    assert read(tmp_path, name, layout(name, changes), units) == expected


@pytest.mark.parametrize(
    ("text", "units", "expected"),
    [
        (block("S21", "deg", 90) + block("S11", "dB", -3) + block("S21", "dB", -40), None, (0.01j, True)),
        (block("S21", "dB", -40) + block("S21", "deg", 90, hz=1_000_000), None, (0.01, False)),
        (block("S21,S21", "dB,deg", "-40,90"), None, (0.01j, True)),
        (layout(SIGLENT, {"S21": "S11", ",-4": ",-1"}) + layout(SIGLENT), None, (0.01, False)),
        (layout(PNA) + layout(PNA, {"S43": "S21", "-40,90": "-20,90"}), None, (0.1j, True)),
        ("Frequency(MHz),Log Mag S11,Frequency(GHz),Log Mag S21\n1,-3,3.5,-40\n", None, (0.01, False)),
        ("Frequency(MHz),Phase S21,Log Mag S21\n3500,90,-40\n", None, (0.01j, True)),
        ("Freq(Hz),S21 mag,S21 ang (rad)\n3.5e9,0.5,3.14159265359\n", None, (-0.5, True)),
        ("Freq(Hz),S21(DB),S21(DEG)\n3.5e9,-40,0\n", None, (0.01, True)),
        ("Frequency,S21 Mag,S21 Phase\n3.5,-40,90\n", "ghz,db,deg", (0.01j, True)),
        ("Frequency,S21 (dB),Phase (deg)\n3.5,-40,90\n", "ghz,db,deg", (0.01j, True)),
        ("Frequency,Power (dBm)\n3.5,-40\n", "ghz,db", (0.01, False)),
        ("Frequency response at -10 dBm\n3.5e9,-40,90\n", "hz,db,deg", (0.01j, True)),
    ],
)
def test_traces_are_found_in_any_block_or_column(tmp_path, text, units, expected):
    assert read(tmp_path, "a.csv", text, units) == expected


@pytest.mark.parametrize(
    ("name", "changes", "options", "cause"),
    [
        (FIELDFOX, {"S21": "S11"}, {"units": "hz,db"}, "no S21 column, only S11"),
        (FIELDFOX, {"UNIT dB": "UNIT deg"}, {}, "no magnitude"),
        (FIELDFOX, {"UNIT dB": "UNIT dBm"}, {"units": "hz,db"}, "holds a power"),
        (FIELDFOX, {"-40": "nan"}, {}, "row 13: column 2 is 'nan'"),
        (TWO_BLOCKS, {"-39\nEND": "-3"}, {}, "cut short"),
        (SIGLENT, {"S21": "S11"}, {"units": "hz,db"}, "no S21 column, only S11"),
        (SIGLENT, {"Log Mag": "SWR"}, {"units": "hz,db"}, "holds another format"),
        (SIGLENT, {"Log Mag": "Phase"}, {}, "no magnitude"),
        (SIGLENT, {"e+09": "e+03"}, {}, "give --units"),
        (ENA, {}, {"units": "hz,re,im"}, "filler of zeros"),
        (ENA, {"+0.00000000000E+000": "90"}, {"units": "hz,db"}, "name every column"),
        (ENA, {}, {"units": "hz,db", "trace": "S43"}, "does not name its traces"),
        (PNA, {}, {"trace": "S21"}, "no S21, only S33, S34, S43"),
        (PNA, {}, {"trace": "43"}, "as in --trace S43"),
        (PNA, {"S34": "S43"}, {}, "a second S43"),
        (PNA, {"S3": "Sdd1", "S4": "Sdd2"}, {}, "mixed-mode"),
        (UNMEASURED, {" DB ": " RI ", "-12\t30": "0.1\t0.2"}, {}, "not measured"),
        (UNMEASURED, {"S21()": "", "Hz": "MHz", **IN_MHZ}, {}, "not measured"),
        (UNMEASURED, {"0\t0\t\n": "-9\t5\n"}, {}, "not measured"),
        (UNMEASURED, {"30\t0": "30\t-40"}, {"trace": "S12"}, "S12 was not measured"),
        (UNMEASURED, {}, {"trace": "S43"}, "only the ports 1, 2"),
        (BALANCED, {"!Balanced Topology: BBAL\n": ""}, {"trace": "S31"}, "mixed-mode"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, name, changes, options, cause):
    with pytest.raises(InputError) as error:
        read(tmp_path, name, layout(name, changes), **options)
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("name", "text", "trace", "value"),
    [
        ("a.s2p", "# GHz S DB R 50\n3.5 -90 0 0 0 0 0 -90 0", None, 1),
        ("a.s2p", "# GHz S RI R 50\n3.5 0.9 0 0 0 0 0 0.9 0", None, 0),
        ("a.s2p", "! For working out Sdd21\n# GHz S RI R 50\n3.5 0 0 0.5 0 0.7 0 0 0", "S12", 0.7),
        ("a.s2p", "!Measurements: S33, S43, S34, S44:\n# GHz S RI\n3.5 0 0 0.5 0 0.7 0 0 0", "S43", 0.5),
        ("a.s3p", "# GHz S RI R 50\n3.5 0 0 0.1 0 0.2 0\n0.3 0 0 0 0.4 0\n0.5 0 0.6 0 0 0", "S32", 0.6),
    ],
)
def test_touchstone_traces_and_ideal_models_are_read(tmp_path, name, text, trace, value):
    assert read(tmp_path, name, text, trace=trace) == (value, True)


def test_a_real_file_from_ports_3_and_4_answers_to_their_names():
    path = shared("rf/samples/keysight_n5242a_resonator.s2p")
    assert read_s21(path, 3.5e9, None, "S43").s21 == read_s21(path, 3.5e9).s21
    assert read_s21(path, 3.5e9, None, "S34").s21 != read_s21(path, 3.5e9).s21


def test_a_spectrum_is_refused_whatever_its_units_are_said_to_be():
    with pytest.raises(InputError, match="spectrum trace"):
        read_s21(shared("rf/samples/refuse/keysight_n9340b_spectrum.csv"), 1e6, "hz,db")


def test_fit_reads_the_chosen_trace_of_each_file(lcxctl, tmp_path):
    rows = ["slot,position,file"]
    for step in range(9):
        values = f"{1e-3 * (step / 8) ** 2},0,{1e-3 * step / 8},0"
        (tmp_path / f"{step}.csv").write_text(f"Freq(Hz),S34 re,S34 im,S43 re,S43 im\n3.5e9,{values}\n")
        rows.append(f"1,{1000 + 125 * step},{step}.csv")
    (tmp_path / "sweep.csv").write_text("\n".join(rows))

    assert "--trace S43" in lcxctl("calibrate", "fit", "sweep.csv").err
    for trace, half_open in (("S43", 1500), ("S34", 1707)):
        result = lcxctl("calibrate", "fit", "sweep.csv", "--trace", trace, "--json").json
        assert result["slots"][0]["position_at"]["0.5"] == pytest.approx(half_open, abs=15)


@pytest.mark.parametrize("second", ["S21(DB),S21(DEG)", "S21(REAL),S21(IMAG)"])
def test_two_channels_are_never_mixed(tmp_path, second):
    first = "BEGIN CH1_DATA\nFreq(Hz),S21(DB)\n3500000000,-40\nEND\n"
    text = f"{first}BEGIN CH2_DATA\nFreq(Hz),{second}\n3500000000,0.1,0.9\nEND\n"
    assert read(tmp_path, "a.csv", text) == (0.01, False)


@pytest.mark.parametrize(
    ("headings", "cells", "units"),
    [
        ("S21 Mag,S21 Ang", "-40,1.5707963268", "hz,db,rad"),
        ("S21(DB),Phase(deg)", "-40,90", "hz,db,deg"),
        ("mag:Trc1_S21,ang:Trc1_S21", "0.01,90", "hz,db,rad"),  # An R&S export, which means what it says.
    ],
)
def test_units_settle_what_headings_name_only_loosely(tmp_path, headings, cells, units):
    assert read(tmp_path, "a.csv", f"Freq(Hz),{headings}\n3500000000,{cells}\n", units) == (0.01j, True)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("re:Trc1_Z<-S21,im:Trc1_Z<-S21", "30,0"),
        ("re:S21_S11,im:S21_S11", "0.3,0"),
        ("S21(DB),S21(DEG)", "0,0"),
    ],
)
def test_other_data_does_not_pass_as_s21(tmp_path, headings, cells):
    with pytest.raises(InputError):
        read(tmp_path, "a.csv", f"freq[Hz],{headings}\n3490000000,{cells}\n3500000000,{cells}\n")


def test_ports_that_are_listed_the_other_way_round(tmp_path):
    text = "!S2P File: Measurements: S22, S12, S21, S11:\n# Hz S RI R 50\n3.5e9 0.1 0.1 0.5 0 0 0.01 0.1 0\n"
    assert read(tmp_path, "a.s2p", text) == (0.01j, True)


@pytest.mark.parametrize("lost", range(1, 12))
def test_a_file_that_is_cut_in_its_last_number_is_refused(tmp_path, lost):
    text = "Freq(Hz),S21(DB)\n3.49e+09,-4.100000e+01\n3.50e+09,-4.000000e+01"
    assert read(tmp_path, "a.csv", text) == (0.01, False)
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, "a.csv", text[:-lost])
