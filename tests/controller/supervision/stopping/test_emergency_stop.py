import asyncio
from types import SimpleNamespace

import pytest

from controller.errors import InputError, StoppedError
from controller.supervision.rig_supervisor import RigSupervisor
from controller.supervision.stopping.emergency_stop import EmergencyStop
from tests.controller.supervision.scripted import bench


def with_a_stop(script, remembers=False):
    """Gives each halt and each notice, in order."""
    parts, told = bench(), []
    (board,) = parts.boards
    board.facts = SimpleNamespace(remembers_a_stop=remembers)
    rig = RigSupervisor(parts.boards, parts.model, parts.config, parts.clock)
    stop = EmergencyStop(rig, lambda: told.append("halt"), lambda kind, _: told.append(kind))

    async def main():
        async with rig:
            await script(stop, board)

    parts.clock.run(main())
    return told


def test_a_stop_after_the_frame_is_carried_out_once_when_frames_end():
    async def script(stop, board):
        stop.carry_out_if_waiting()
        assert not stop.is_wanted
        await stop.request(after_frame=True)
        await asyncio.sleep(0.2)
        assert stop.is_wanted and not board.stopped
        stop.carry_out_if_waiting()
        stop.carry_out_if_waiting()
        await asyncio.sleep(0.2)
        assert board.stopped
        stop.raise_if_operators()

    assert with_a_stop(script) == ["halt"]


@pytest.mark.parametrize(("remembers", "ending"), [(False, "or its exit"), (True, "controller has gone)")])
def test_an_operators_stop_is_told_once_and_lifted_only_by_a_later_clear(remembers, ending):
    async def script(stop, board):
        (verdict,) = await stop.for_operator(clear=True)
        assert verdict.left_running and not (verdict.safe or stop.is_wanted)
        for _ in range(2):
            (verdict,) = await stop.for_operator(clear=False)
            assert verdict.safe and verdict.state.endswith(ending)
        await stop.request(after_frame=False)
        with pytest.raises(InputError):
            stop.lift()
        with pytest.raises(StoppedError):
            stop.raise_if_operators()
        (verdict,) = await stop.for_operator(clear=True)
        await asyncio.sleep(0.3)
        assert verdict.state.endswith("the stop is lifted") and not board.stopped and not stop.is_wanted
        stop.raise_if_operators()

    assert [each for each in with_a_stop(script, remembers) if each != "halt"] == ["stopped", "recovered"]


def test_a_stop_that_comes_during_a_clear_outranks_it():
    async def script(stop, board):
        await asyncio.gather(stop.request(after_frame=False), stop.for_operator(True), stop.request(False))
        assert stop.is_wanted

    with_a_stop(script)


def test_our_own_stop_does_not_make_someone_elses_latch_ours_to_lift():
    async def script(stop, board):
        board.stopped = True
        await asyncio.sleep(0.3)
        with pytest.raises(InputError):
            stop.lift()
        await stop.request(after_frame=False)
        with pytest.raises(InputError):
            stop.lift()

    with_a_stop(script)
