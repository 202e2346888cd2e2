"""The tutorial runs, and prints what it shows. benchmarks/tutorial.py does the same in real time."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from tests.support.tutorial import NUMBER, Reader, blocks, check_output


class HurriedReader(Reader):
    """Connects to `lcxctl emulate`, but leaves the long measurements to the virtual clock."""

    def __init__(self, folder, lcxctl, capsys):
        super().__init__(folder, Path(sys.executable).parent)
        self.lcxctl, self.capsys = lcxctl, capsys

    def type(self, line):
        if line.startswith("lcxctl calibrate timing"):
            self.move_the_emulator_in()
        if line == "python tutorial.py":
            runpy.run_path("tutorial.py")
            printed = self.capsys.readouterr().out
        else:
            # An emulated rig would take a file of channels for its true room.
            line = line.replace("--channels channels.csv", "--set sounding.at_start=true")
            outcome = self.lcxctl(*shlex.split(line)[1:])
            assert outcome.code == 0, f"{line}\n{outcome.err}"
            printed = outcome.out
        self.transcript.append((line, 0, printed))
        return printed

    def move_the_emulator_in(self):
        self.edit_config(r"\A", 'clock = "virtual"\n')
        self.edit_config(r"port = .*", 'port = "emulated"')
        self.edit_config(r"\[\[receivers]].*\n.*\n.*\n", "")
        self.edit_config("ramp_ms", "feedback = false\nramp_ms")


def figures(label, text):
    return [float(number) for number in re.findall(rf"{label} +({NUMBER})", text)]


def test_the_tutorial_prints_what_it_shows(tmp_path, lcxctl, capsys):
    reader = HurriedReader(tmp_path, lcxctl, capsys)
    reader.follow()
    printed = "".join(output for _, _, output in reader.transcript)
    shown = "".join(text for language, text in blocks() if language == "text")
    for label in ("Planned goodput", "Good shutters:", ", measured"):
        assert figures(label, printed) == pytest.approx(figures(label, shown), rel=0.03)
        assert figures(label, shown)


@pytest.mark.parametrize("shown", ["Frames 5, turns 10", "missed 0\nFrames 5"])
def test_other_words_or_another_order_would_be_noticed(shown):
    with pytest.raises(AssertionError):
        check_output(shown, "Frames 3, dwells 6, missed 0")
