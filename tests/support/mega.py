"""Our Mega 2560 image under simavr, behind Arduino's own bootloader, on a pty."""

import os
import signal
import subprocess
import tty
from pathlib import Path

import numpy as np

from controller.files.jsonl import read_records
from tests.support import processes
from tests.support.paths import FIRMWARE, SUPPORT

BOOTLOADER = "/usr/share/arduino/hardware/arduino/avr/bootloaders/stk500v2/stk500boot_v2_mega2560.hex"
"""From Debian's arduino-core-avr. It is not ours, so it is read in place."""
TOOLS = ("cc", "make", "avr-gcc", "/usr/include/simavr/sim_avr.h", BOOTLOADER)
US_PER_COUNT = 122 / 25


def build(folder: Path, baud: int = 115_200) -> Path:
    """Put the image, and the program that runs it, in `folder`."""
    make = ["make", "-s", "-C", str(FIRMWARE), f"BUILD={folder}", f"BAUD={baud}"]
    subprocess.run(make, check=True, stdout=subprocess.DEVNULL)
    harness = [str(SUPPORT / "simavr_board.c"), "-I/usr/include/simavr", "-lsimavr", "-lelf"]
    subprocess.run(["cc", "-O2", *harness, "-o", folder / "simavr_board"], check=True)
    return folder


class Mega:
    def __init__(self, built: Path, log: Path, chips: int = 4) -> None:
        self._ours, self.terminal = os.openpty()
        tty.setraw(self.terminal)
        self.port, self._log = os.ttyname(self.terminal), log
        program = [built / "simavr_board", built / "lcx-mega2560.elf", BOOTLOADER]
        with log.open("w") as file:
            self._process = subprocess.Popen(
                [*program, str(self._ours), str(chips)], pass_fds=[self._ours], stdout=file
            )
        processes.wait_for(lambda: self.events("reset"))

    def press_reset(self) -> None:
        self._process.send_signal(signal.SIGHUP)

    def dip_first_chip(self) -> None:
        self._process.send_signal(signal.SIGUSR1)

    def hold_sda_low(self) -> None:
        self._process.send_signal(signal.SIGUSR2)

    def catch_up(self) -> None:
        """Wait until the simulator has reached what is now the present. A busy host leaves it behind."""
        before = len(self.events("caught up"))
        self._process.send_signal(signal.SIGWINCH)
        processes.wait_for(lambda: self.events("caught up")[before:])

    def events(self, name: str) -> list[dict]:
        return [event for _, event in read_records(self._log) if event and event["event"] == name]

    def writes(self, chip: int) -> list[dict]:
        return [write for write in self.events("write") if write["chip"] == chip]

    def widths_us(self, index: int) -> np.ndarray:
        """The pulse widths of all 64 channels after each chip's write of that index."""
        return np.concatenate([self.writes(chip)[index]["counts"] for chip in range(4)]) * US_PER_COUNT

    def unplug(self) -> None:
        if self._process.returncode is None:
            self._process.kill()
            self._process.wait()
            os.close(self._ours)
            os.close(self.terminal)
