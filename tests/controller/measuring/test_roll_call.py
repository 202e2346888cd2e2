"""Two slots and one receiver, which hears the sum of their fields."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest

from controller.channels import UserChannel
from controller.measuring import roll_call
from controller.measuring.roll_call import RollCall
from tests.controller.planning.toys import shutters


def begun(monkeypatch, gains, stuck, has_phase=True, background=0j, errors=()):
    """`stuck` gives apertures by row, and `errors` are added to the first readings."""
    gains, errors = np.array(gains, complex), list(errors)

    async def read(_rig, _receivers, positions):
        apertures = [stuck.get(row, position / 100) for row, position in enumerate(positions)]
        field = np.atleast_1d(gains @ apertures + background + (errors.pop(0) if errors else 0))
        return [field if has_phase else np.abs(field) ** 2]

    monkeypatch.setattr(roll_call, "measure_across_band", read)
    rig = SimpleNamespace(state=SimpleNamespace(healthy=shutters(gains.shape[-1])))
    call = RollCall(rig, {1: SimpleNamespace(has_phase=has_phase)}, {1: UserChannel.of(gains, background)})
    asyncio.run(call.begin())
    return call


@pytest.mark.parametrize("has_phase", [True, False])
def test_a_shutter_that_only_turns_the_field_when_fully_open_is_heard_when_half_open(monkeypatch, has_phase):
    call = begun(monkeypatch, [1, -2], {0: 1}, has_phase)
    assert asyncio.run(call.silent_among([0, 1])) == [0] and call.levels_when_shut == pytest.approx([1])


@pytest.mark.parametrize(
    ("has_phase", "gain", "audible"),
    [(True, 0.041, [1]), (True, 0.039, []), (False, 0.41, [1]), (False, 0.39, [])],
)
def test_a_slot_is_too_faint_to_judge_beside_a_loud_leak(monkeypatch, has_phase, gain, audible):
    assert begun(monkeypatch, [1, gain], {0: 1}, has_phase).audible_among([1]) == audible


@pytest.mark.parametrize(("gain", "silent"), [(0.62, []), (0.58, [1])])
def test_a_response_must_stand_clear_of_the_noise(monkeypatch, gain, silent):
    """With nine degrees of freedom, Student's t passes 6.0 in two tries of 10,000."""
    call = begun(monkeypatch, [1, gain], {}, errors=[0.1, 0] * 5)
    assert asyncio.run(call.silent_among([1])) == silent


def test_with_phase_a_faint_slot_at_right_angles_to_a_leak_is_heard(monkeypatch):
    assert asyncio.run(begun(monkeypatch, [1, 0.05j], {0: 1}).silent_among([0, 1])) == [0]


@pytest.mark.parametrize(("background", "highest"), [(0, 34), (0.2, 56), (-0.2, 34), (1.6, 100)])
def test_one_servo_is_placed_by_its_leak_and_bounded_as_if_the_background_cancelled_that(
    monkeypatch, background, highest
):
    call = begun(monkeypatch, [1, 2], {1: 0.305}, background=background + 0j)
    ((row, found),) = call.placed([1], np.array([[0, 0], [0, 50]])).items()
    assert (row, found.bounds) == (1, (0, highest)) and found.position == pytest.approx(30.5, abs=0.5)


def test_several_are_placed_together_on_a_move_and_bounded_by_the_whole_frame(monkeypatch):
    call = begun(monkeypatch, [[1, 0, 1], [0, 1, 1]], {0: 0.3, 1: 0.5})
    placed = call.placed([0, 1], np.array([[0, 80, 9], [70, 10, 9]]))
    assert placed == {0: (30, (0, 70)), 1: (50, (10, 80))}


def test_several_whose_leak_no_place_in_the_frame_explains_could_be_anywhere(monkeypatch):
    call = begun(monkeypatch, [[1, 0, 1], [0, 1, 1]], {0: 1, 1: 1})
    placed = call.placed([0, 1], np.array([[0, 80, 9], [70, 10, 9]]))
    assert placed == {0: (100, (0, 100)), 1: (100, (0, 100))}
