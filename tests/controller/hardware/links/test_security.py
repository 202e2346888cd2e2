"""The check is tried on its own, so that no socket is ever pointed beyond loopback."""

import pytest

from controller.config.schema import ZeroMqSettings
from controller.errors import InputError
from controller.hardware.links.security import as_client, as_server, check_exposure
from tests.support.rigs import options


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "192.0.2.1", "eth0", "127.0.0.1.example", "[::]"])
def test_any_other_address_needs_keys_or_an_opt_out(host):
    endpoint = f"tcp://{host}:5555"
    with pytest.raises(InputError, match="lcxctl keys"):
        as_client(endpoint, None, ZeroMqSettings())
    with pytest.raises(InputError, match="lcxctl keys"), as_server([endpoint], ZeroMqSettings()):
        pass
    assert as_client(endpoint, None, ZeroMqSettings(insecure=True)) is None


@pytest.mark.parametrize(
    "endpoint", ["tcp://127.0.0.1:5555", "tcp://localhost:0", "tcp://[::1]:*", "ipc://socket"]
)
def test_this_machine_needs_neither(endpoint):
    assert as_client(endpoint, None, ZeroMqSettings()) is None


@pytest.mark.parametrize(
    "endpoint", ["tcp://127.0.0.1:0;192.0.2.1:5555", "127.0.0.1:5", "tcp://127.0.0.1:70000"]
)
def test_a_malformed_endpoint_is_refused(endpoint):
    with pytest.raises(InputError, match="not a ZeroMQ endpoint"):
        check_exposure(endpoint, True, ZeroMqSettings(), "")


def test_a_board_behind_curve(lcxctl, lcx_rig):
    assert lcxctl("keys", "board").code == lcxctl("keys", "host").code == 0
    keys = {"secret_key": "board.key_secret", "trusted": ["host.key"]}
    emulator = lcx_rig.serve("--listen", "tcp://127.0.0.1:0", *options(zeromq=keys))
    board = {"port": emulator.endpoint, "public_key": "board.key"}
    run = ("run", "--frames", 1, *options(boards=[board], schedule__dwell_ms=20))
    assert "no secret key" in lcxctl(*run, *options(zeromq__secret_key="host.key")).err
    assert lcxctl(*run, *options(zeromq__secret_key="host.key_secret")).code == 0
    assert emulator.moves("move")
