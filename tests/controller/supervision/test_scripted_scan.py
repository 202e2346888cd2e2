import pytest

from controller.hardware.boards.board import Survey
from controller.supervision.scanning import scan
from tests.controller.supervision.scripted import bench


def scanned(rig):
    return rig.clock.run(scan(rig.boards, rig.model, rig.config, make_link=None))


@pytest.mark.parametrize(
    ("delay_s", "status_s", "shortest_ms"), [(0, 0, 111), (0.0055, 0, 116), (0, 0.2, 201)]
)
def test_the_shortest_dwell_outlasts_both_the_guard_and_the_link(delay_s, status_s, shortest_ms):
    rig = bench()
    rig.boards[0].delay_s, rig.boards[0].status_s = delay_s, status_s
    assert scanned(rig)["shortest_dwell_ms"] == shortest_ms


def test_a_scan_tells_of_missing_actuators_slow_round_trips_and_echoes():
    async def survey(patience_s):
        return Survey("half a board", [1], [])

    rig = bench(4, boards=2)
    good, bad = rig.boards
    good.health.round_trip_s, bad.health.round_trip_s = 0.011, 0.013  # Of which 4 ms is on the wire.
    bad.survey, bad.link.echoes = survey, True
    first, second = scanned(rig)["boards"]
    assert first["notes"] == first["problems"] == first["missing"] == []
    assert second["missing"] == [4] and second["round_trip_ms"] == pytest.approx(13)
    assert second["problems"] == [f"{bad.spec}: nothing drives actuator 4; check cables and IDs"]
    assert "latency_timer" in second["notes"][0] and "echoes" in second["notes"][1]
