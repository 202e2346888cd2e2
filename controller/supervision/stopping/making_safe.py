"""Making boards safe without running them, and seeing that it worked."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller.config.schema import Config
from controller.errors import BoardError
from controller.hardware.boards.board import CONNECT_PATIENCE_S, Board, Survey
from controller.planning.actuators import Actuators
from controller.supervision.stopping.safety_check import SafetyCheck

_TRIES = 3
_MOVE_TRIES_IN_LEAD = 4
"""Each wave is sent far enough ahead for this many tries."""


class BoardSafety(NamedTuple):
    """The field names are the keys of `lcxctl safe --json`."""

    board: int
    port: str
    safe: bool
    state: str
    feedback: bool
    """Whether the verdict rests on the shafts. If not, it rests on the outputs and on a stroke's time."""
    left_running: bool = False
    """Whether `--clear` found a controller at work, with no stop to lift."""


def verdict(board: Board, config: Config, doubt: str | None, remark: str = "") -> BoardSafety:
    if doubt:
        state = doubt.removeprefix(f"{board.spec}: ")
    else:
        state = "left where it is" if board.limits.safe is None else config.safety.state
    if remark:
        state += f"; {remark}"
    return BoardSafety(board.spec.number, board.spec.port, not doubt, state, board.abilities.feedback)


def left_running(board: Board) -> BoardSafety:
    state = "a controller is running it and has not been stopped, so --clear has changed nothing"
    return BoardSafety(board.spec.number, board.spec.port, False, state, board.abilities.feedback, True)


async def make_safe(
    boards: Sequence[Board], actuators: Actuators, config: Config, clear: bool
) -> list[BoardSafety]:
    """Deal with every board, whatever happens to the others."""
    in_turn = asyncio.Lock()

    async def survey_and_make_safe(board: Board) -> BoardSafety:
        try:
            survey = await board.survey(CONNECT_PATIENCE_S)
            for _ in range(_TRIES - 1):
                with suppress(BoardError):
                    return await _try_once(board, survey, config, actuators, clear, in_turn)
            return await _try_once(board, survey, config, actuators, clear, in_turn)
        except BoardError as error:
            return verdict(board, config, str(error))

    try:
        return list(await asyncio.gather(*map(survey_and_make_safe, boards)))
    finally:
        await asyncio.gather(*(link.close() for link in {board.link for board in boards}))


async def _try_once(
    board: Board, survey: Survey, config: Config, actuators: Actuators, clear: bool, in_turn: asyncio.Lock
) -> BoardSafety:
    """Under the supply's caps, boards hold `in_turn` while they set their servos off."""
    stroke_s = actuators.longest_move_s(board.spec.span)
    check = SafetyCheck(board, board.tolerance(config.actuators), board.status)
    lifts_stop = survey.stopped and clear
    if survey.claimed and clear and not survey.stopped:
        return left_running(board)
    if survey.claimed and not lifts_stop:
        status = await check.make_safe(board.stop, stroke_s)
        remark = "another controller has it, so its emergency stop is now latched"
        return verdict(board, config, check.problem(status), remark)
    await board.connect(CONNECT_PATIENCE_S if survey.claimed else 0, insist=True)
    if lifts_stop:
        await board.resume()
    latched = survey.stopped and not lifts_stop
    if actuators.caps.exist and not latched:
        async with in_turn:
            await _in_waves(board, actuators)
    status = await check.make_safe(board.release, stroke_s)
    remark = "its emergency stop is latched; --clear lifts that" if latched else ""
    return verdict(board, config, check.problem(status), remark)


async def _in_waves(board: Board, actuators: Actuators) -> None:
    """A failure here only means that the rest start together."""
    if board.limits.safe is None:
        return
    clock, span = board.link.clock, board.spec.span
    travel_s = np.zeros(len(actuators.rows))
    travel_s[span] = actuators.stroke_s[span]
    delays_s = actuators.start_delays_s(travel_s)[span]
    waves_s = np.unique(delays_s)
    with suppress(BoardError):
        for delay_s, gap_s in zip(waves_s, np.diff(waves_s, prepend=-actuators.stagger_s), strict=True):
            at = clock.now() + _MOVE_TRIES_IN_LEAD * board.move_s + gap_s
            await board.move(np.where(delays_s == delay_s, board.limits.safe, -1), at)
            await clock.sleep_until(at + board.delay_s)
        if actuators.caps.limit_moving:
            await asyncio.sleep(actuators.longest_move_s(span))
