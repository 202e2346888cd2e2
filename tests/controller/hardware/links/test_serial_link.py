import os
import termios

import pytest

from controller.clock import Clock
from controller.errors import BoardError
from controller.hardware.links.serial_link import SerialLink


def test_a_port_that_fails_once_as_it_is_set_up_opens_the_next_time(monkeypatch):
    ends, clock = os.openpty(), Clock()

    def fail_once(*_):
        monkeypatch.undo()
        raise termios.error(5, "Input/output error")

    async def main():
        link = SerialLink(os.ttyname(ends[1]), 115200, clock)
        with pytest.raises(BoardError, match="cannot set up"):
            await link.open()
        await link.open()
        assert link.is_open
        await link.close()

    monkeypatch.setattr(termios, "tcflush", fail_once)
    clock.run(main())
    for end in ends:
        os.close(end)
