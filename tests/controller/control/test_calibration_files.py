"""Which parts of a stored calibration a rig goes by, in a run and in a sweep. Nothing moves."""

import pytest

from controller.control.assembly import LoadedConfig, RigConfig
from controller.control.sweep_job import SweepJob
from controller.errors import InputError
from controller.measuring.calibration.journal import SweepReading
from controller.measuring.calibration.stored import Calibration, Curve, MoveTime

REAL = {"boards": [{"port": "unused"}]}
TIMINGS = [MoveTime(actuator=n, method="probe", counts_per_s=2000, ramp_ms=0, lag_ms=0) for n in (1, 2)]


def rig(**sections):
    return LoadedConfig.of(RigConfig(cable={"slots": 2}, room={"users": 1}, **sections), None)


def curve(actuator, positions, status="good"):
    shape = {"amplitudes": [0, 1], "phases_deg": [0, 0], "residual": 0.01}
    return Curve(actuator=actuator, status=status, positions=positions, **shape)


CURVES = [curve(1, [1000, 2000]), curve(2, [2000, 1000])]


def stored(path, differences, curves=CURVES, timings=()):
    """Of this rig but for `differences`, or of no rig if they are None."""
    identity = None if differences is None else rig().identity.model_copy(update=differences)
    path.write_text(Calibration(rig=identity, actuators=curves, timings=timings).as_json())
    return path


def shut_ends(loaded):
    return loaded.actuators.layout.shut.tolist()


@pytest.mark.parametrize(
    ("differences", "has_curves", "is_timed"),
    [
        ({}, True, True),
        (None, True, True),
        ({"frequency_hz": 1e9}, True, True),
        ({"name": "another"}, True, False),
        ({"sizes": [1, 2]}, False, False),
    ],
)
def test_curves_need_the_same_slots_and_timings_the_same_servos(tmp_path, differences, has_curves, is_timed):
    loaded = rig().calibrated_by(stored(tmp_path / "c", differences, timings=TIMINGS))
    assert (loaded.has_curves, loaded.is_timed) == (has_curves, is_timed)
    assert ("rig" in loaded.warnings[0].split(str(tmp_path))[-1]) == (differences != {})
    bare = loaded.uncalibrated()
    assert not (bare.has_curves or bare.is_timed or bare.warnings) and shut_ends(bare) == [1000, 1000]


def test_the_lack_of_curves_is_told_unless_the_shutters_are_ideal(tmp_path):
    assert rig().warnings[0].startswith("no calibration, so") and not rig(emulator={"ideal": True}).warnings
    assert rig(emulator={"ideal": True, "slot": "two_blades"}).warnings
    timed = rig().calibrated_by(stored(tmp_path / "c", {}, [], TIMINGS))
    assert timed.warnings[0].startswith("no calibration of the curves, so")


def test_only_an_ideal_emulator_is_trusted_to_be_exact_and_punctual():
    for sections, has_error, has_doubt in (
        ({"emulator": {"ideal": True}}, False, False),
        ({"emulator": {"ideal": True, "ramp_ms": 5}}, False, True),
        ({"emulator": {"ideal": True}, **REAL}, True, True),
        ({}, True, True),
    ):
        model = rig(**sections).actuators
        assert (model.error > 0, model.timing_doubt > 0) == (has_error, has_doubt)


def test_measuring_waits_half_as_long_again_for_servos_that_are_not_timed():
    def stroke_s(loaded):
        return (loaded.actuators.cruise_s + loaded.actuators.ramp_s).tolist()

    assert stroke_s(rig().for_measuring()) == pytest.approx([0.1, 0.1], abs=1e-4)
    assert stroke_s(rig(**REAL).for_measuring()) == pytest.approx([0.15, 0.15])
    assert stroke_s(rig(emulator={"ramp_ms": 5}).for_measuring()) == pytest.approx([0.15, 0.15])
    assert stroke_s(rig(**REAL).for_measuring(TIMINGS).for_measuring()) == pytest.approx([0.5, 0.5])


def test_a_rig_with_no_name_is_known_by_its_emulator():
    rigs = (rig(seed=4), rig(emulator={"ideal": True}), rig(**REAL), rig(name="lab"))
    names = ["emulator, seed 4", "ideal emulator, seed 1", "unnamed", "lab"]
    assert [each.identity.name for each in rigs] == names


@pytest.mark.parametrize(("differences", "shut"), [({}, 2000), (None, 1000), ({"name": "another"}, 1000)])
def test_a_sweep_takes_the_shut_ends_only_from_this_rigs_calibration(tmp_path, differences, shut):
    loaded = rig(calibration={"file": stored(tmp_path / "used", differences)})
    assert shut_ends(SweepJob(loaded, None, tmp_path / "out", True).loaded) == [1000, shut]


def interrupted(job, actuator):
    for step in range(3):
        job._journal.add(SweepReading(actuator, step, 0.0, 0.0, None))
    job._journal.close()


def test_a_sweep_begun_without_a_calibration_goes_on_without_it(tmp_path, caplog):
    first = SweepJob(rig(), None, tmp_path / "out", True)
    first.tell_of_readings_so_far()
    assert first.actuators == [1, 2] and not caplog.messages
    interrupted(first, 1)
    first.tell_of_readings_so_far()
    assert "the readings so far are in" in caplog.text
    loaded = rig(calibration={"file": stored(tmp_path / "used", {})})
    assert shut_ends(SweepJob(loaded, None, tmp_path / "out", True).loaded) == [1000, 1000]
    assert "resuming from 3 readings" in caplog.text


def test_readings_are_forgotten_only_by_a_sweep_of_their_actuator(tmp_path):
    interrupted(SweepJob(rig(), [1], tmp_path / "out", True), 1)
    for only, is_kept in (([2], True), ([1], False), ([1], False)):
        SweepJob(rig(), only, tmp_path / "out", True).forget_readings()
        assert (tmp_path / "out.partial").exists() == is_kept


def test_slots_are_redone_only_into_this_rigs_file_but_their_own_travel_may_have_changed(tmp_path):
    out = stored(tmp_path / "out", {"open": [1900, 2000]})
    assert shut_ends(SweepJob(rig(), [1], out, True).loaded) == [1000, 2000]
    assert shut_ends(SweepJob(rig(), None, out, True).loaded) == [1000, 1000]
    with pytest.raises(InputError, match=r"differs in travel\)"):
        SweepJob(rig(), [2], out, True)
    with pytest.raises(InputError, match="differs in having no rig"):
        SweepJob(rig(), [1], stored(out, None), True)
