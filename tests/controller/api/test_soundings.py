"""Which channels `run` plans on, after soundings from Python."""

import numpy as np
import pytest

from controller import open_rig

SLOTS = 4
SOUNDED = "sounded through the shutters"
GAINS = 1e-3 * np.random.default_rng(0).normal(size=(2, SLOTS, 2)) @ [1, 1j]


class Probe:
    """A receiver whose next sounding can be made to fail, or to be doubtful."""

    def __init__(self, gains):
        self.gains, self.trouble = gains, None
        self._rng = np.random.default_rng(0)

    def __call__(self, positions):
        noise = 1e-3 * complex(*self._rng.normal(size=2))
        if self.trouble == "failed":
            return noise
        if self.trouble == "doubtful":  # The slots are lost in a strong background.
            return 1 + noise
        return self.gains @ ((positions - 1000) / 1000) + 1e-9


@pytest.fixture
def probes():
    return {1: Probe(GAINS[0]), 2: Probe(GAINS[1])}


def opened(probes, **more):
    settings = {"cable.slots": SLOTS, "emulator.ideal": True, "sounding.during_grants": False}
    return open_rig(settings=settings | more, receivers=probes)


def planned_on(rig, channels=None):
    """What a run's planner is told, and the summary's account of it."""
    told = []
    summary = rig.run(1, channels, planner=lambda h: told.append(h) or np.ones((len(h), SLOTS)))
    return told[0], summary["channels_source"]


@pytest.mark.parametrize("trouble", ["failed", "doubtful"])
def test_a_worse_sounding_is_returned_but_only_its_user_keeps_their_channel(probes, trouble, caplog):
    with opened(probes) as rig:
        rig.sound()
        probes[1].gains, probes[2].trouble = 2 * GAINS[0], trouble
        result = rig.sound()
        told, source = planned_on(rig)
    np.testing.assert_allclose(told, [2 * GAINS[0], GAINS[1]])
    assert source == SOUNDED and not np.allclose(result[1], GAINS[1])
    assert "user 2 keeps the channel that it had" in result.notes[-1] and result.notes[-1] in caplog.text


def test_a_sounding_replaces_any_that_was_no_better(probes):
    with opened({1: probes[1]}) as rig:
        for trouble in ("failed", "failed", "doubtful", "doubtful", None):
            probes[1].trouble = trouble
            result = rig.sound()
            assert np.array_equal(planned_on(rig)[0], result)


def test_a_failed_sounding_that_is_given_to_run_is_used_with_a_warning(probes, caplog):
    with opened(probes) as rig:
        planned_on(rig, rig.sound())
        assert "planned on as given" not in caplog.text
        probes[2].trouble = "failed"
        failed = rig.sound()
        assert np.array_equal(planned_on(rig, failed)[0], failed)
    assert "the sounding of user 2 failed its check, but is planned on as given" in caplog.text


def test_users_sounded_one_at_a_time_are_all_served_whatever_their_cases(probes):
    probes[2].gains = np.outer([1, 2, 3], GAINS[1])
    with opened(probes) as rig:
        assert [rig.sound(users=[user]).users for user in (2, 1)] == [(2,), (1,)]
        told, source = planned_on(rig)
    np.testing.assert_allclose(told, [[GAINS[0]] * 3, probes[2].gains])
    assert source == SOUNDED


@pytest.mark.parametrize("backwards", [[], [2]])
def test_a_calibration_casts_doubt_on_earlier_soundings_only_if_it_turns_a_shutter_round(
    backwards, tmp_path, caplog
):
    settings = {"cable.slots": SLOTS, "room.length_m": SLOTS, "room.users": 1, "calibration.steps": 4}
    jam = {"kind": "jam", "actuator": 1, "at_s": 1000}
    faults = [jam, jam | {"actuator": 3}]
    with open_rig(settings=settings | {"emulator.reversed": backwards, "emulator.faults": faults}) as rig:
        rig.sound()
        rig.calibrate(tmp_path / "c.json")
        assert ("wrong way round; sound again" in caplog.text) == bool(backwards)
        rig._control.clock.stall(1000)
        doubtful = rig.sound()
    assert "did not move" in " ".join(doubtful.notes)
    assert ("keeps the channel" in doubtful.notes[-1]) != bool(backwards)


@pytest.mark.parametrize("is_written_later", [False, True])
def test_after_only_rejected_soundings_a_run_serves_everyone_in_the_file(probes, tmp_path, is_written_later):
    probes[2].trouble = "failed"
    if not is_written_later:
        np.save(tmp_path / "h.npy", 3 * GAINS)
    with opened(probes, channels=tmp_path / "h.npy") as rig:
        np.save(tmp_path / "h.npy", 3 * GAINS)
        assert "user 2 keeps" in rig.sound([2]).notes[-1]
        np.testing.assert_allclose(planned_on(rig)[0], 3 * GAINS)
        rig.sound()
        told, source = planned_on(rig)
    np.testing.assert_allclose(told, [GAINS[0], 3 * GAINS[1]])
    assert source.startswith(f"{SOUNDED}, but for user 2: {tmp_path / 'h.npy'}")
