from dataclasses import replace

import pytest

from controller.supervision.leads import ShortLead
from controller.supervision.link_timing import LinkTiming
from tests.controller.supervision.scripted import bench


def timing(ports, timed=True):
    rig = bench(boards=2)
    for board, port, scale in zip(rig.boards, ports, (1, 2), strict=True):
        board.spec, board.abilities = (
            replace(board.spec, port=port),
            board.abilities._replace(timed_moves=timed),
        )
        board.move_s, board.status_s = 0.1 * scale, 0.2 * scale
        board.delay_s, board.give_up_s = 0.01 * scale, 1.0 * scale
    return LinkTiming.of(rig.boards, rig.config)


def test_boards_on_one_link_take_turns_and_on_two_the_slower_counts():
    assert timing("aa") == pytest.approx((0.3, 0.9, 2.4, 0.02, 1.2, 4.46))
    assert timing("ab") == pytest.approx((0.2, 0.6, 1.6, 0.02, 0.8, 3.64))


def test_a_move_that_cannot_be_sent_ahead_is_late_by_its_time_on_the_wire():
    untimed = timing("aa", timed=False)
    assert (untimed.delay_s, untimed.lead_s) == pytest.approx((0.32, 0.9))


@pytest.mark.parametrize(("move_s", "stagger_s"), [(0.001, 0.02), (0.1, 0.15)])
def test_the_model_allows_for_the_delay_and_for_each_wave_on_the_link(move_s, stagger_s):
    model = LinkTiming(move_s, 1, 1, 0.03, 1, 1).applied_to(replace(bench().model, start_delay_s=0.002))
    assert (model.settle_s, model.start_delay_s, model.stagger_s) == pytest.approx((0.04, 0.032, stagger_s))


def test_slack_doubles_up_to_the_usual_lead_and_halves_after_each_unbroken_run():
    link, lead = LinkTiming(0.01, 0.02, 0.2, 0.0, 0.1, 0.6), ShortLead(0.03, sends=2)

    def after(failures=0, successes=0):
        for _ in range(failures):
            lead.note_failure(link)
        for _ in range(successes):
            lead.note_success()
        return round(lead.seconds(link), 6)

    assert [after(), after(1, 15), after(1, 15), after(5)] == [0.05, 0.08, 0.14, 0.2]
    assert [after(0, 15), after(0, 1), after(0, 15), after(0, 1), after(0, 16)] == [
        0.2,
        0.12,
        0.12,
        0.07,
        0.05,
    ]


@pytest.mark.parametrize(("poll_s", "needed_s"), [(0.1, 0.6), (1, 2.6)])
def test_a_watchdog_must_outlast_detection_and_two_late_polls(poll_s, needed_s):
    assert LinkTiming(0.01, 0.02, 0.2, 0.0, poll_s, 0.6).withdrawal_s == pytest.approx(needed_s)
