"""Follows docs/tutorial.md as its reader would, and holds what is printed against what the page shows."""

import re
import shlex
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
PLACEHOLDERS = ("PORT", "RECEIVER_1", "RECEIVER_2")
NUMBER = r"[-+]?\d+(?:\.\d+)?"


def blocks():
    """The language and the text of each fenced block, in order."""
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text(), re.MULTILINE | re.DOTALL)


def without_numbers(text):
    return re.sub(" +", " ", re.sub(NUMBER, "#", text))


def check_output(shown, printed):
    """The lines that the page shows must come in that order. Their numbers may differ."""
    rest = without_numbers(printed)
    for part in re.split(r"\.\.\.|\n", without_numbers(shown)):
        assert part.strip() in rest, f"the tutorial shows {part!r}, but this was printed:\n{printed}"
        rest = rest[rest.index(part.strip()) + len(part.strip()) :]


class Reader:
    """Types everything into real processes, in `folder`. `programs` is the folder with lcxctl and python."""

    def __init__(self, folder, programs):
        self.folder, self.programs = Path(folder), Path(programs)
        self.config = self.folder / "rig.toml"
        self.transcript = []
        """Each command, how many seconds it took, and what it printed."""

    def follow(self):
        (_, config), (_, emulate), (_, addresses), *rest = blocks()
        self.config.write_text(config)
        with self.emulating(emulate) as announced:
            check_output(addresses, announced)
            printed = ""
            for language, text in rest:
                if language == "text":
                    check_output(text, printed)
                elif language == "toml":
                    self.config.write_text(f"{self.config.read_text()}\n{text}")
                elif language == "python":
                    (self.folder / "tutorial.py").write_text(text)
                    printed = self.type("python tutorial.py")
                else:
                    printed = "".join(self.type(line) for line in text.splitlines())

    @contextmanager
    def emulating(self, line):
        command = self.command(line)
        with subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, text=True) as emulator:
            try:
                lines = [emulator.stdout.readline() for _ in PLACEHOLDERS]
                for placeholder, announced in zip(PLACEHOLDERS, lines, strict=True):
                    self.edit_config(f'"{placeholder}"', f'"{announced.split()[-1]}"')
                yield "".join(lines)
            finally:
                emulator.send_signal(signal.SIGINT)
        assert emulator.returncode == 0

    def edit_config(self, pattern, replacement):
        self.config.write_text(re.sub(pattern, replacement, self.config.read_text()))

    def command(self, line):
        program, *arguments = shlex.split(line)
        return [self.programs / program, *arguments]

    def type(self, line):
        began = time.monotonic()
        done = subprocess.run(self.command(line), cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        self.transcript.append((line, time.monotonic() - began, done.stdout))
        return done.stdout
