"""Our own files, after someone has edited them or saved them again another way."""

import pytest

from controller.cli.reports.history import read_history
from controller.errors import InputError
from controller.files.channels import read_channels
from controller.files.slot_table import read_slot_table
from controller.measuring.calibration.stored import Calibration
from tests.support.paths import DATA, ROOT


@pytest.mark.parametrize(("kept", "lost"), [("re", "im"), ("im", "re")])
def test_half_of_a_background_is_refused(tmp_path, kept, lost):
    file = tmp_path / "channels.csv"
    file.write_text(f"user,slot,re,im,background_{kept}\n1,1,1e-4,0,1e-5\n")
    with pytest.raises(InputError, match=f"no background_{lost}"):
        read_channels(file)


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r\n"), ("utf-8", "\r"), ("cp1252", "\n")]
)
def test_a_log_that_was_saved_again_reads_the_same(tmp_path, encoding, line_end):
    original, file = DATA / "log-v1-following.jsonl", tmp_path / "run.jsonl"
    text = original.read_text().replace('"version":1', '"version":1,"remark":"Zoë"', 1)
    file.write_text(text, encoding=encoding, newline=line_end)
    history = read_history(file, None)
    assert history.damaged_lines == 0
    assert history.tally.totals() == read_history(original, None).tally.totals()


def test_a_version_in_quotes_is_not_taken_for_a_newer_one(tmp_path):
    file = tmp_path / "calibration.json"
    text = (DATA / "calibration-v3.json").read_text().replace('"version": ', '"version":')
    file.write_text(text.replace('"version":3', '"version":"3"'))
    with pytest.raises(InputError, match="not a usable calibration"):
        Calibration.read(file)


def test_stray_characters_in_a_variant_are_shown_and_not_sent_to_the_terminal(tmp_path):
    file = tmp_path / "slot.csv"
    file.write_text((ROOT / "simulator" / "slot.csv").read_text().replace("two_blades", "\x1b[32mtwo", 1))
    with pytest.raises(InputError, match="it has the variants") as refusal:
        read_slot_table(file, None)
    assert "\x1b" not in str(refusal.value)
