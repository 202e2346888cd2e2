from dataclasses import replace

import pytest

from controller.serving.events import DwellEnded, Fault, Paused
from controller.serving.rate_profile import LatestFrame, RateSegment, sampled
from controller.serving.tally import MOST_LISTED_USERS, Tally

PLAIN = DwellEnded(1, 1, 1, 2, 1, 0.0, 10.0, 50.0, False, 2.0, 2.0, 3.0, 3.0, None)


def dwell(**fields):
    return replace(PLAIN, **fields)


def totals(*events):
    tally = Tally(min_rate=1.0)
    for event in events:
        tally(event)
    return tally.totals()


def test_means_are_weighted_by_time_and_a_pause_costs_goodput():
    short = dwell(length_ms=100, turns=4, planned_rate=1, delivered_rate=1.5, goodput=4, measured_rate=0.5)
    long = dwell(user=2, length_ms=300, turns=4 / 3, planned_goodput=7, goodput=8, measured_rate=2.5)
    found = totals(short, long, Paused(1, 0.04), Paused(2, 0.06), Fault(1, "jam", ""), Fault(2, "jam", ""))
    keys = (
        "frames",
        "dwells",
        "paused_s",
        "planned_sum_rate",
        "planned_goodput",
        "goodput",
        "measured_sum_rate",
    )
    assert [found[key] for key in keys] == pytest.approx([1, 2, 0.1, 3, 6, 5.6, 2.5])
    assert list(found["users"][0].values()) == pytest.approx(
        [1, 1, 1.5, 0.8, 0.5, 1, 0.25, 11.761, 17.993, 4.771], abs=1e-3
    )
    assert list(found["users"][1].values()) == pytest.approx(
        [2, 2, 2, 4.8, 2.5, 1, 0.75, 7.283, 7.283, 9.581], abs=1e-3
    )
    assert found["faults"] == {"jam": 2} and found["outage"] == []


def test_an_empty_run_comes_to_nothing():
    assert not any(totals().values())


def test_only_whole_frames_count_and_a_measured_sum_needs_everyone():
    found = totals(dwell(measured_rate=2), dwell(frame=2), dwell(frame=2, user=2), dwell(frame=3))
    assert found["frames"] == 1 and found["measured_sum_rate"] is None


def test_dwells_that_served_nobody_do_not_dilute_the_delivered_rate():
    unserved = dwell(missed=True, delivered_rate=0), dwell(readings=3, notice_ms=None, delivered_rate=0)
    found = totals(dwell(), dwell(readings=1, delivered_rate=4), *unserved)
    assert (found["users"][0]["delivered_rate"], found["missed_dwells"], found["sounding_dwells"]) == (
        3,
        1,
        2,
    )


@pytest.mark.parametrize(
    ("latest", "outage"),
    [({}, [1]), ({"turns": 3}, []), ({"min_rate": 0.9}, []), ({"min_rate": 1.1}, [1])],
)
def test_outage_goes_by_the_latest_share_and_minimum(latest, outage):
    assert totals(dwell(delivered_rate=0.2), dwell(delivered_rate=1, **latest))["outage"] == outage


def test_the_worst_disturbance_and_over_radiation_are_kept():
    pieces = [(0, 1, 1, 1, True), (1, 2, 1, 1, False), (2, 3, 1, 1, True)]
    worst = dwell(disturbed_ms=0.7, over_radiation_db=0.5, pieces=pieces, short_pieces=1)
    found = totals(worst, dwell(disturbed_ms=0.3, over_radiation_db=0.2), dwell(disturbed_ms=0))
    assert (found["disturbed_grants"], found["longest_disturbed_ms"]) == (2, 0.7)
    assert (found["over_radiated_grants"], found["worst_over_radiation_db"]) == (2, 0.5)
    assert (found["moving_pieces"], found["short_pieces"]) == (2, 1)


def test_the_user_served_longest_ago_is_the_first_to_lose_their_row():
    everyone = list(range(1, MOST_LISTED_USERS + 1))
    found = totals(*(dwell(user=user) for user in [*everyone, 1, 10**6]))
    assert [each["user"] for each in found["users"]] == [1, *everyone[2:], 10**6]


GLIDING, STILL = (0, 20, 1, 0.5, True), (20, 100, 2, 1.5, False)


def frame(number, pieces=(STILL, GLIDING), **fields):
    return [
        dwell(frame=number, start_s=number, pieces=list(pieces), **fields),
        dwell(frame=number, start_s=number + 0.125, user=2, turns=4, pieces=[STILL], **fields),
    ]


def profile(*dwells):
    latest = LatestFrame()
    for each in dwells:
        latest.note(each)
    return latest.stretches


def test_a_profile_runs_from_the_start_of_its_frame_at_the_rates_on_the_air():
    assert profile(frame(1)[0], *frame(2)) == [
        (1, 0, 20, 2, 1, True),
        (1, 20, 100, 4, 3, False),
        (2, 145, 225, 8, 6, False),
    ]


@pytest.mark.parametrize(
    ("later", "replaces"),
    [
        (frame(2, [GLIDING, GLIDING]), True),
        (frame(2, [GLIDING]), False),
        (frame(2, [GLIDING], plan=2), True),
        (frame(2, [STILL, STILL]), False),
        (frame(2, [GLIDING, GLIDING], missed=True), False),
    ],
)
def test_a_profile_gives_way_only_to_a_whole_gliding_frame(later, replaces):
    assert (profile(*frame(1), *later) != profile(*frame(1))) == replaces


def test_each_sample_has_the_lowest_rate_that_touches_it():
    spans = [(0, 10, 1, 2), (10, 15, 5, 3), (15, 20, 4, 6), (30, 40, 7, 8)]
    granted, delivered = sampled([RateSegment(1, *span, False) for span in spans], 4)
    assert (granted.tolist(), delivered.tolist()) == ([1, 4, 0, 7], [2, 3, 0, 8])
