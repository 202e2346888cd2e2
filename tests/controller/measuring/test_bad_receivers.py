"""Sweeps and soundings through a receiver with a defect, which shares no code with the emulator."""

import numpy as np
import pytest

from controller import RigError, open_rig
from tests.support import bad_receivers as bad

RIG = {"emulator.ideal": True, "actuators.stroke_ms": 1, "room.users": 1}
SLOTS = 16
BOTH_WAYS = pytest.mark.parametrize("has_phase", [True, False], ids=["phase", "power"])
BENDING = [
    (bad.CLIPPING, "saturates"),
    (bad.COMPRESSION, "saturates"),
    (bad.AUTOMATIC_GAIN, "automatic gain"),
]


def rig_with(receiver):
    return open_rig(settings=RIG | {"cable.slots": len(receiver.gains)}, receivers={1: receiver})


def sounded(receiver):
    """Gives the loss in dB, and the notes."""
    receiver.curve = lambda positions: (np.asarray(positions) - 1000) / 1000
    with rig_with(receiver) as rig:
        found = rig.sound([1])
    return receiver.loss_db(found.gains[0], found.background[0]), " ".join(found.notes)


def swept(receiver, folder):
    """Gives each slot's status, and the worst error of its curve."""
    with rig_with(receiver) as rig:
        statuses = rig.calibrate(folder / "c.json").statuses
        model = rig._loaded.actuators
    return list(statuses), np.abs(model.apertures - receiver.curve(model.positions)).max(1)


@BOTH_WAYS
@pytest.mark.parametrize(("defect", "words"), BENDING)
def test_a_sounding_that_would_be_bent_is_refused_with_its_cure(defect, words, has_phase):
    receiver = bad.BadReceiver(defect, 2, SLOTS, has_phase)
    receiver.limit = receiver.best / 2
    with pytest.raises(RigError, match=words) as refusal:
        sounded(receiver)
    assert "blades" not in str(refusal.value)


@pytest.mark.parametrize(("defect", "words"), [*BENDING, (bad.A_MOVE_BEHIND, "come late")])
def test_a_sweep_that_would_be_bent_stores_nothing(defect, words, tmp_path):
    receiver = bad.BadReceiver(defect, 2, 8)
    receiver.limit = receiver.best / 2
    with pytest.raises(RigError, match=words):
        swept(receiver, tmp_path)
    assert not (tmp_path / "c.json").exists()


@pytest.mark.parametrize("degrees_per_s", [1, -3])
def test_drift_beside_a_direct_path_is_taken_out(degrees_per_s):
    receiver = bad.BadReceiver(bad.DRIFT, 1, direct=1)
    receiver.degrees_per_s = degrees_per_s
    loss_db, notes = sounded(receiver)
    assert loss_db < 0.1 and not notes


@BOTH_WAYS
@pytest.mark.parametrize("passes_at_s", [0, 5, 9])
def test_someone_who_walks_past_a_sounding_does_not_spoil_it(passes_at_s, has_phase):
    receiver = bad.BadReceiver(bad.PASSER_BY, 3, SLOTS, has_phase, direct=1)
    receiver.passes_at = passes_at_s
    loss_db, notes = sounded(receiver)
    assert loss_db < 0.3 and "blades" not in notes


@pytest.mark.parametrize(("slots", "seed"), [(8, 10), (16, 15), (16, 42)])
def test_a_better_reference_that_is_found_midway_does_not_pass_for_drift(slots, seed):
    loss_db, notes = sounded(bad.BadReceiver(bad.PASSER_BY, seed, slots, direct=1, readings=slots + 8))
    assert loss_db < 0.1 and not notes


@pytest.mark.parametrize("passes_at_s", [9, 21, 33])
def test_someone_who_walks_past_a_sweep_gets_no_shutter_blamed(passes_at_s, tmp_path):
    receiver = bad.BadReceiver(bad.PASSER_BY, 3, 6, reading_s=0.25)
    receiver.passes_at = passes_at_s
    statuses, errors = swept(receiver, tmp_path)
    assert statuses == ["good"] * 6 and errors.max() < 0.06


def test_an_unlocked_oscillator_is_sounded_by_power_and_named():
    loss_db, notes = sounded(bad.BadReceiver(bad.UNLOCKED, 1, SLOTS))
    assert loss_db < 0.3 and "one oscillator" in notes and "average" not in notes


def test_an_unlocked_oscillator_is_swept_by_power(tmp_path):
    statuses, errors = swept(bad.BadReceiver(bad.UNLOCKED, 1, 8), tmp_path)
    assert statuses.count("good") >= 6 and errors.max() < 0.1


@BOTH_WAYS
def test_late_readings_are_waited_for_and_named(has_phase):
    loss_db, notes = sounded(bad.BadReceiver(bad.LATE, 1, SLOTS, has_phase))
    assert loss_db < 0.3 and "come late" in notes


def test_late_readings_do_not_make_a_shutter_look_reversed(tmp_path):
    statuses, errors = swept(bad.BadReceiver(bad.LATE, 1, 6), tmp_path)
    assert statuses == ["good"] * 6 and errors.max() < 0.06


@pytest.mark.parametrize(
    ("defect", "seed", "slots", "has_phase"),
    [(bad.CLIPPING, 1, 2, True), (bad.COMPRESSION, 0, 3, True), (bad.AUTOMATIC_GAIN, 0, 8, False)],
)
def test_no_curve_is_good_if_the_probes_readings_do_not_add_up(defect, seed, slots, has_phase, tmp_path):
    statuses, _ = swept(bad.BadReceiver(defect, seed, slots, has_phase), tmp_path)
    assert "good" not in statuses


def test_a_rig_too_small_to_show_saturation_says_so(tmp_path, caplog):
    swept(bad.BadReceiver(bad.CLEAN, 1, 3, has_phase=False), tmp_path)
    assert "can go unseen" in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_a_few_slots_by_power_are_not_taken_for_saturation(seed):
    assert sounded(bad.BadReceiver(bad.CLEAN, seed, 3, has_phase=False, direct=1))[0] < 1


def test_a_sweep_with_phase_is_not_resumed_without_it(tmp_path):
    receiver = bad.BadReceiver(bad.CLEAN, 1, 6)

    def breaking(positions):
        return receiver(positions) if receiver.taken < 40 else None

    rig = open_rig(settings=RIG | {"cable.slots": 6}, receivers={1: breaking})
    with rig, pytest.raises(RigError):
        rig.calibrate(tmp_path / "c.json")
    with pytest.raises(RigError, match=r"no longer steady; lock it .* or delete"):
        swept(bad.BadReceiver(bad.UNLOCKED, 1, 6), tmp_path)


def test_noise_is_named_before_a_sweep(tmp_path, caplog):
    receiver = bad.BadReceiver(bad.NOISE, 1, 4, direct=1)
    with pytest.raises(RigError, match="no curve"):
        swept(receiver, tmp_path)
    assert "average longer" in caplog.text


@BOTH_WAYS
@pytest.mark.parametrize("seed", [1, 2])
def test_a_clean_receiver_draws_no_note_and_is_not_read_twice(seed, has_phase):
    receiver = bad.BadReceiver(bad.CLEAN, seed, SLOTS, has_phase, direct=seed - 1)
    loss_db, notes = sounded(receiver)
    assert loss_db < 0.1 and not notes
    assert receiver.taken <= (1 if has_phase else 3) * SLOTS + 12
