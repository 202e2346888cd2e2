import json

from controller.cli.reports.history import read_history
from controller.planning.revising import REVISED
from controller.serving.events import as_record
from controller.serving.logged_vectors import LoggedVectors
from tests.support.paths import ROOT
from tests.support.rigs import SMALL, Recording


def plan(number, *positions, reason=f"auto: {REVISED}", users=(1, 2)):
    vectors = {"positions": [[each] for each in positions], "apertures": [[each / 10] for each in positions]}
    return {"type": "plan", "number": number, "reason": reason, "users": list(users), **vectors}


def dwell(number, user):
    return {"type": "dwell", "plan": number, "user": user}


def positions_logged(*records):
    vectors, found = LoggedVectors(), []
    for record in records:
        logged = vectors.as_logged(record)
        vectors.note(logged)
        found.append(logged.get("positions"))
    return found


def test_a_revisions_vector_is_given_once_when_it_is_held_and_only_if_it_is_new():
    records = [plan(1, 3, 4), dwell(1, 1), plan(2, 3, 5), plan(3, 6, 5), dwell(2, 2), dwell(2, 1)]
    records += [dwell(3, 2), dwell(3, 1), dwell(3, 1)]
    assert positions_logged(*records) == [[[3], [4]], None, None, None, [5], None, None, [6], None]


def test_any_other_plan_is_whole_and_a_late_dwell_of_a_revision_does_not_change_it():
    records = [plan(1, 3, 4), plan(2, 7, 4), plan(3, 1, 2, reason="static"), dwell(2, 1), plan(4, 7, 2)]
    records += [dwell(4, 1), plan(5, 1, 2, users=(2, 1))]
    assert positions_logged(*records) == [[[3], [4]], None, [[1], [2]], [7], None, [7], [[1], [2]]]


def test_a_log_of_walkers_is_much_shorter_and_still_tells_what_each_dwell_held(tmp_path):
    log, run = tmp_path / "run.jsonl", Recording(ROOT / "configs" / "walkers.toml", schedule__glide=False)
    run.parts.clock.run(run.control.run(3, log=log))
    plans, held, checked = {each.number: each for each in run.plans}, {}, 0
    for record in map(json.loads, log.read_text().splitlines()):
        if record["type"] == "plan" and "positions" in record:
            held = dict(zip(record["users"], record["positions"], strict=True))
        elif record["type"] == "dwell":
            used, user = plans[record["plan"]], record["user"]
            held[user] = record.get("positions", held[user])
            checked += held[user] == used.positions[used.users.index(user)]
    assert checked == 12 and len(plans) > 6
    whole = sum(len(json.dumps(as_record(each), separators=(",", ":"))) for each in run.plans + run.dwells)
    assert log.stat().st_size < 0.8 * whole
    shown, last = read_history(log, None).plan, run.dwells[-1]
    index = shown.users.index(last.user)
    assert shown.apertures[index] == plans[last.plan].apertures[index]


def test_unless_a_compact_log_is_asked_for_every_plan_is_whole_as_released_readers_expect(tmp_path):
    log, run = tmp_path / "run.jsonl", Recording(ROOT / "configs" / "walkers.toml", compact_log=False)
    run.parts.clock.run(run.control.run(2, log=log))
    header, *records = map(json.loads, log.read_text().splitlines())
    assert header["version"] == 1 and len(run.plans) > 2
    assert [each["positions"] for each in records if "positions" in each] == [
        each.positions for each in run.plans
    ]


def test_a_run_at_the_shortest_dwell_can_be_logged_and_read(tmp_path):
    log, run = tmp_path / "run.jsonl", Recording(**SMALL | {"schedule__mode": "static"}, schedule__dwell_ms=1)
    run.parts.clock.run(run.control.run(2, log=log))
    assert read_history(log, None).header.dwell_ms == 1
