import pytest

from controller.errors import RigError
from tests.support.rigs import Recording


def test_a_silent_board_down_a_chain_is_told_to_use_its_uart():
    run = Recording(boards=[{"driver": "maestro"}], emulator__faults=[{"kind": "vanish", "board": 2}])
    with pytest.raises(RigError, match=r"device 13;.*UART at 115200 baud.*TXIN"):
        run.run(1)
