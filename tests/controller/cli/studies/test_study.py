import csv

import pytest

from controller.cli.studies import running
from tests.support.rigs import options

SMALL = options(cable__slots=6, room__length_m=6)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.soak
def test_every_study_writes_a_table_and_a_plot(lcxctl, tmp_path):
    files = lcxctl("study", "all", "--trials", 1, "--jobs", 1, "--out", "s", "--json", *SMALL).json["files"]
    assert len(files) == 14 and all((tmp_path / file).exists() for file in files)
    assert all((tmp_path / file).stat().st_size > 300 for file in files if file.endswith(".csv"))
    rows = table(tmp_path / "s" / "power.csv")
    assert len({row["scheme"] for row in rows}) == 10
    rates = [float(row["sum_rate"]) for row in rows if row["scheme"] == "dynamic, best"]
    assert rates == sorted(rates) and rows[0]["sum_rate_ci95"] == ""


@pytest.mark.renders
def test_a_studys_plot_is_a_picture(lcxctl, tmp_path):
    assert lcxctl("study", "groups", "--trials", 1, "--jobs", 1, "--out", ".", *SMALL).code == 0
    picture = (tmp_path / "groups.png").read_bytes()
    assert picture.startswith(b"\x89PNG") and len(picture) > 300


def test_the_numbers_do_not_depend_on_how_the_work_is_spread(lcxctl, tmp_path):
    from distributed import LocalCluster  # Slow to import, and each worker collects every test.

    command = ("study", "groups", "--trials", 3, *SMALL)
    with LocalCluster(
        n_workers=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        for out, how in {
            "a": ("--jobs", 1),
            "b": ("--jobs", 2),
            "c": ("--dask", cluster.scheduler_address),
        }.items():
            assert lcxctl(*command, "--out", out, *how).code == 0
    assert len({(tmp_path / out / "groups.csv").read_text() for out in "abc"}) == 1


def test_a_study_resumes_and_its_intervals_are_students(lcxctl, tmp_path, monkeypatch):
    ran, run_trial = [], running.run_trial
    monkeypatch.setattr(running, "run_trial", lambda *arguments: ran.append(run_trial(*arguments)) or ran[-1])
    command = ("study", "resolution", "--jobs", 1, *SMALL)
    lcxctl(*command, "--trials", 2)
    journal = tmp_path / "studies" / "resolution.trials.jsonl"
    journal.write_bytes(journal.read_bytes()[:-9])
    assert lcxctl(*command, "--trials", 2).code == 0
    assert [record["trial"] for record in ran] == [0, 1, 1]

    first, second = (record["results"]["all open"][0][0] for record in ran[:2])
    row = table(tmp_path / "studies" / "resolution.csv")[0]
    assert float(row["sum_rate"]) == pytest.approx((first + second) / 2, abs=1e-6)
    assert float(row["sum_rate_ci95"]) == pytest.approx(12.7062 * abs(first - second) / 2, rel=1e-4)
    lcxctl(*command, "--trials", 1, "--set", "seed=2")
    assert len(ran) == 4  # Other settings do not reuse a trial.
