"""A caller's own receivers and planners, with no rig around them."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from controller.api.callbacks import OwnPlanner, OwnReceiver, Worker
from controller.clock import Clock, VirtualClock
from controller.errors import CallbackError


class Scripted:
    """A worker that gives these answers in turn."""

    name = "the meter"

    def __init__(self, *answers):
        self.answers = list(answers)

    async def call(self, argument):
        return self.answers.pop(0)


def after_reading(*answers):
    """The receiver, and its last reading."""
    clock = VirtualClock()
    receiver = OwnReceiver(Scripted(*answers), list, clock)

    async def read_all():
        return [await receiver.read_band() for _ in answers]

    return receiver, clock.run(read_all())[-1].tolist()


@pytest.mark.parametrize(
    ("answer", "reading"),
    [(2, [2]), (-1e-4, [-1e-4]), (-5 + 0j, [-5]), ([[3j]], [3j]), ([1j, 2], [1j, 2]), ([1j] * 1024,) * 2],
)
def test_a_reading_is_one_number_or_a_complex_one_for_each_case(answer, reading):
    assert after_reading(answer)[1] == reading


@pytest.mark.parametrize(
    "answer",
    [None, True, "1", np.nan, 1e30, [1.0, 2.0], [[1j, 1j]], [1j] * 1025, [1j, np.inf], np.zeros(0, complex)],
)
def test_anything_else_is_no_reading(answer):
    with pytest.raises(CallbackError, match=r"the meter returned .* as a finite number"):
        after_reading(answer)


@pytest.mark.parametrize(
    ("answers", "words"),
    [
        ([-0.5], "negative power -0.5; convert it from dB"),
        ([1j, 1.0], "both complex and real"),
        ([1.0, 1j], "both complex and real"),
        ([1j, 0, 1.0], "both complex and real"),
        ([[1j, 1j], [1j, 1j, 1j]], "3 cases, after 2"),
        ([1j, [1j, 1j]], "2 cases, after 1"),
    ],
)
def test_readings_are_linear_and_keep_to_one_kind_and_size(answers, words):
    with pytest.raises(CallbackError, match=words):
        after_reading(*answers)


def test_a_real_zero_says_nothing_of_a_receivers_kind():
    assert not after_reading(0)[0].is_known
    for answers, has_phase in (([0, 1j], True), ([1j, 0], True), ([0j], True), ([0, 1.0], False)):
        receiver, _ = after_reading(*answers)
        assert receiver.is_known and receiver.has_phase == has_phase


def test_a_planner_is_asked_again_only_for_other_channels():
    planner = OwnPlanner(Scripted([[1, 0]], SimpleNamespace(apertures=[[0, 1]]), [[1, 1, 1]]))
    first, second = np.ones((1, 2), complex), np.ones((1, 3, 2), complex)

    async def ask():
        answers = [(await planner(each)).tolist() for each in (first, first.copy(), second, second)]
        with pytest.raises(CallbackError, match=r"the planner's apertures have the shape \(1, 3\)"):
            await planner(first)
        return answers

    assert VirtualClock().run(ask()) == [[[1, 0]], [[1, 0]], [[0, 1]], [[0, 1]]]


@pytest.mark.parametrize("kind", [Clock, VirtualClock])
def test_even_an_exit_from_a_function_is_the_cause_of_a_callback_error(kind):
    def leave(code):
        raise SystemExit(code)

    clock = kind()
    worker = Worker(leave, "the meter", clock, 30)
    with pytest.raises(CallbackError, match="the meter raised SystemExit: 3") as caught:
        clock.run(worker.call(3))
    worker.close()
    assert isinstance(caught.value.__cause__, SystemExit)


@pytest.mark.parametrize("kind", [Clock, VirtualClock])
def test_a_call_that_timed_out_behind_a_hung_one_is_never_made(kind):
    clock, release, calls = kind(), threading.Event(), []

    def hang(argument):
        calls.append(argument)
        release.wait(30)

    before = set(threading.enumerate())
    worker = Worker(hang, "the meter", clock, 0.01)
    (thread,) = set(threading.enumerate()) - before

    async def time_out(argument):
        with pytest.raises(CallbackError, match=r"the meter has not returned after 0\.01 s"):
            await worker.call(argument)

    async def main():
        while not calls:
            await time_out("hangs")
        await time_out("waits")

    try:
        clock.run(main())
    finally:
        release.set()
        worker.close()
    thread.join(30)
    assert calls == ["hangs"] and thread.daemon and not thread.is_alive()
