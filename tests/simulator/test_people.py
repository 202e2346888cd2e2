import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from simulator.people import Replayed, path_for
from simulator.room import Room
from simulator.settings import Cable, Movement, RoomSettings
from tests.support.people import HALL
from tests.support.rigs import Recording, parts

FLOOR, START = np.array([50.0, 20.0]), np.array([3.0, -2.0])


def places(times, seed=0, **movement):
    path = path_for(Movement(user=1, **movement), START, FLOOR, np.random.default_rng(seed))
    return np.array([path.at(time) for time in times])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.01, 3), st.integers(0, 99))
def test_a_walker_keeps_to_their_speed_and_to_the_room(speed, seed):
    walked = places(np.arange(0, 30, 0.05), seed, kind="walk", speed_m_per_s=speed)
    steps = np.linalg.norm(np.diff(walked, axis=0), axis=1)
    assert steps.max() <= 0.05 * speed * (1 + 1e-9) and np.median(steps) == pytest.approx(0.05 * speed)
    assert (np.abs(walked) <= FLOOR / 2).all() and (walked[0] == START).all()


def test_a_path_is_followed_and_then_retraced():
    walked = places([0, 5, 7, 9, 10, 14, 15], kind="walk", at_s=5, path=[(5, -2), (5, 0)])
    assert walked.tolist() == [[3, -2], [3, -2], [5, -2], [5, 0], [5, -1], [4, -2], [5, -2]]


def test_a_reseat_is_a_quick_step_and_a_long_rest():
    before, after, later, moved_again = places([9, 10.2, 70, 70.5], kind="reseat", at_s=10)
    assert np.linalg.norm(after - before) == pytest.approx(0.2) and np.allclose(later, after)
    assert np.linalg.norm(moved_again - after) == pytest.approx(0.2)


def test_a_fidget_stays_about_the_seat():
    strays = places(np.arange(1, 200) * 2.0, kind="fidget", distance_m=0.03) - START
    assert strays.std() == pytest.approx(0.03, rel=0.15) and np.abs(strays.mean(0)).max() < 0.01


def test_a_walkers_channel_is_the_rooms_at_each_frequency():
    room, point = Room.draw(Cable(), RoomSettings(), np.random.default_rng(0)), np.array([4.0, 1.0, 0.0])
    expected = [room.detuned(offset).channels(point[None])[0] for offset in (-2e7, 0, 2e7)]
    np.testing.assert_allclose(room.channels_across(np.array([-2e7, 0, 2e7]))(point), expected, rtol=1e-9)


def test_a_replay_passes_through_every_step_and_turns_back():
    gains = np.array([1, 1j, -2])[:, None, None] * np.ones((1, 1, 2))
    replayed = Replayed(gains, None, step_s=2, begins_s=1)
    found = [replayed.channel(time)[0][0, 0] for time in (0, 2, 3, 5, 7, 9)]
    np.testing.assert_allclose(found, [1, np.exp(0.25j * np.pi), 1j, -2, 1j, 1], atol=1e-12)


def test_a_replayed_walk_is_scored_by_the_channels_of_its_own_time():
    run = Recording(emulator={"ideal": True, "replay": {"file": HALL, "step_s": 0.05}}).run(2)
    plan, last, recorded = run.plans[0], run.dwells[-1], np.load(HALL)["channels"]
    grant, index = run.grants[-1], plan.users.index(last.user)
    steps = slice(int(np.ceil(grant.start_s / 0.05)), int(grant.stop_s / 0.05) + 1)
    powers = np.abs(recorded[steps, last.user - 1] @ plan.apertures[index]) ** 2 * grant.feed_gain
    assert last.delivered_rate == pytest.approx(np.log2(1 + 10**8.4 * powers).mean() / 4, rel=0.03)
    assert last.delivered_rate < 0.9 * last.planned_rate


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"gains": np.ones((3, 2, 4)), "more": np.ones(2)}, "save an array named channels"),
        ({"channels": np.ones((2, 4))}, "steps × users × slots"),
        ({"channels": np.ones((2, 100, 4))}, "steps are its first axis"),
        ({"channels": np.full((3, 2, 4), np.nan)}, "step 1, user 1"),
        ({"channels": np.ones((3, 2, 4)), "positions": np.ones((3, 2))}, r"as \(3, 2, 2\)"),
    ],
)
def test_a_bad_replay_names_the_file_and_the_cure(tmp_path, arrays, words):
    np.savez(tmp_path / "walk.npz", **arrays)
    with pytest.raises(InputError, match=f"walk.npz.*{words}"):
        parts(emulator__replay={"file": tmp_path / "walk.npz"})


@pytest.mark.parametrize(
    ("emulator", "words"),
    [
        ({"people": [{"user": 5, "kind": "walk"}]}, "names user 5"),
        ({"people": [{"user": 1, "kind": "walk"}] * 2}, "twice"),
        ({"people": [{"user": 1, "kind": "walk", "every_s": 3}]}, "a walk has no every_s"),
        ({"people": [{"user": 1, "kind": "walk"}], "replay": {"file": HALL}}, "room model"),
        ({"people": [{"user": 1, "kind": "walk"}], "faults": [{"kind": "walk"}]}, "moves already"),
    ],
)
def test_movements_that_cannot_happen_are_refused(emulator, words):
    with pytest.raises(InputError, match=words):
        parts(emulator=emulator)
