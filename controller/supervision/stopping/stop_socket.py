"""How `lcxctl safe` reaches a controller that holds the ports (docs/running.md).

Each controller listens on a Unix socket, in a new folder that only its own account can enter. A file beside
the socket lists its ports and its config, so that `safe` talks to no controller of another rig.
"""

import asyncio
import json
import os
import shutil
import socket
import stat
import sys
import tempfile
from collections.abc import AsyncIterator, Collection, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Protocol

from pydantic import BaseModel, TypeAdapter, ValidationError

from controller.clock import Clock
from controller.config.layout import BoardSpec, Layout
from controller.config.schema import EMULATED, Config
from controller.errors import InputError, warn
from controller.files.disk import write_atomically
from controller.hardware.boards.board import Board
from controller.hardware.links.security import numeric_loopback
from controller.planning.actuators import Actuators
from controller.supervision.stopping.emergency_stop import STOP_PATIENCE_S, EmergencyStop
from controller.supervision.stopping.making_safe import BoardSafety, make_safe

ROOT = Path("/tmp")
"""Not TMPDIR or XDG_RUNTIME_DIR, which differ between a desktop, an SSH login and a service."""
_SOCKET, _PORTS = "stop", "ports.json"
_SLACK_S = 2.0
"""How much longer than its own patience a controller may take to answer."""
_LONGEST_REPLY_BYTES = 2**24
_NAMES = TypeAdapter(list[str])


class RigDescription(Protocol):
    """What two processes need in order to tell whether they mean the same rig."""

    @property
    def config(self) -> Config: ...

    @property
    def path(self) -> Path | None: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def actuators(self) -> Actuators: ...


class _StopRequest(BaseModel):
    clear: bool


class _StopReply(BaseModel):
    safety_state: str
    boards: list[tuple[str, int, BoardSafety]]
    """Each with its port and address."""


@asynccontextmanager
async def serving_stops(stop: EmergencyStop, loaded: RigDescription, clock: Clock) -> AsyncIterator[None]:
    """A rehearsal on the virtual clock has nothing that could need stopping."""
    async with AsyncExitStack() as stack:
        if not clock.is_virtual and sys.platform != "win32":
            try:
                await stack.enter_async_context(_listening(stop, loaded))
            except (OSError, InputError) as error:
                warn(f"`lcxctl safe` cannot reach this controller ({error}); stop it with Ctrl-C")
        yield


async def stop_and_make_safe(
    boards: Sequence[Board], loaded: RigDescription, clock: Clock, clear: bool
) -> list[BoardSafety]:
    """Stop every controller of this account that has one of the ports, and see to the other boards here."""

    async def make_safe_here(but_for: Collection[int]) -> list[BoardSafety]:
        rest = [board for board in boards if board.spec.number not in but_for]
        return await make_safe(rest, loaded.actuators, loaded.config, clear)

    running = []
    if not clock.is_virtual:
        running = _controllers_of(loaded)
        if not running:
            _warn_of_other_rigs()
    held = [
        spec.number
        for spec in loaded.layout.boards
        if any(_resolved_port(spec, loaded) in ports for _, ports in running)
    ]
    direct, *answers = await asyncio.gather(
        make_safe_here(but_for=held),
        *(_verdicts_from(folder, loaded, clear) for folder, _ in running),
    )
    verdicts = {each.board: each for each in direct}
    # Where a second controller is just being refused a port, the one that has it knows best.
    from_controllers = [verdict for answer in answers for verdict in answer]
    for each in sorted(from_controllers, key=lambda each: each.safe):
        verdicts[each.board] = each
    # A controller that is frozen, or has just ended, vouches for nothing.
    verdicts |= {each.board: each for each in await make_safe_here(but_for=verdicts)}
    return [verdicts[number] for number in sorted(verdicts)]


def _warn_of_other_rigs() -> None:
    for folder, ports in _controllers():
        if _is_alive(folder):
            warn(f"a controller of another rig is running, and was not stopped: {', '.join(sorted(ports))}")


@asynccontextmanager
async def _listening(stop: EmergencyStop, loaded: RigDescription) -> AsyncIterator[None]:
    answering: set[asyncio.Task[None]] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError), closing(writer):
            request = _StopRequest.model_validate_json(await reader.readline())
            verdicts = await stop.for_operator(request.clear)
            boards = zip(loaded.layout.boards, verdicts, strict=True)
            reply = _StopReply(
                safety_state=loaded.config.safety.state,
                boards=[(_port_name(spec, loaded), spec.address, verdict) for spec, verdict in boards],
            )
            writer.write(reply.model_dump_json().encode() + b"\n")
            await writer.drain()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(answer(reader, writer))
        answering.add(task)
        task.add_done_callback(answering.discard)

    with tempfile.TemporaryDirectory(prefix=_folder_prefix(), dir=ROOT, ignore_cleanup_errors=True) as folder:
        server = await asyncio.start_unix_server(accept, Path(folder, _SOCKET))
        try:
            ports = [_port_name(spec, loaded) for spec in loaded.layout.boards]
            if loaded.path:
                ports.append(_config_name(loaded.path))
            write_atomically(Path(folder, _PORTS), json.dumps(ports))
            yield
        finally:
            server.close()
            if answering:
                await asyncio.wait(answering, timeout=STOP_PATIENCE_S)


async def stop_by_config(config: Path) -> bool:
    """For a config that no longer loads. Gives whether a controller that was started with it has answered."""
    folders = [folder for folder, names in _controllers() if _config_name(config) in names]
    return any(await asyncio.gather(*(_request(folder, False, stroke_s=0) for folder in folders)))


async def _request(folder: Path, clear: bool, stroke_s: float) -> _StopReply | None:
    try:
        async with asyncio.timeout(stroke_s + STOP_PATIENCE_S + _SLACK_S):
            reader, writer = await asyncio.open_unix_connection(folder / _SOCKET, limit=_LONGEST_REPLY_BYTES)
            with closing(writer):
                writer.write(_StopRequest(clear=clear).model_dump_json().encode() + b"\n")
                return _StopReply.model_validate_json(await reader.readline())
    except ConnectionRefusedError:  # It was killed, and could not tidy up.
        shutil.rmtree(folder, ignore_errors=True)
    except (OSError, ValueError):
        pass
    return None


def _is_alive(folder: Path) -> bool:
    """A connection that asks nothing stops nothing."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(str(folder / _SOCKET)) == 0


async def _verdicts_from(folder: Path, loaded: RigDescription, clear: bool) -> list[BoardSafety]:
    """That controller's verdicts on our boards, under our numbers."""
    reply = await _request(folder, clear, loaded.actuators.longest_move_s())
    if not reply:
        return []
    theirs = {(_resolved(port), address): verdict for port, address, verdict in reply.boards}
    verdicts = []
    for spec in loaded.layout.boards:
        if verdict := theirs.get((_resolved_port(spec, loaded), spec.address)):
            if reply.safety_state != loaded.config.safety.state and not verdict.left_running:
                states = f"its safety.state is {reply.safety_state}, not {loaded.config.safety.state}"
                verdict = verdict._replace(safe=False, state=f"{states}: {verdict.state}")
            verdicts.append(verdict._replace(board=spec.number, port=spec.port))
    return verdicts


def _controllers_of(loaded: RigDescription) -> list[tuple[Path, set[str]]]:
    """The folder and the ports of each controller that shares a port with this rig."""
    ours = {_resolved_port(spec, loaded) for spec in loaded.layout.boards}
    return [(folder, ports) for folder, ports in _controllers() if ports & ours]


def _controllers() -> Iterator[tuple[Path, set[str]]]:
    if sys.platform == "win32":
        return
    for folder in ROOT.glob(_folder_prefix() + "*"):
        with suppress(OSError, ValidationError):
            found = folder.lstat()
            # Anyone can make a folder of that name, and must not be able to answer "safe" from it.
            if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | stat.S_IRWXU:
                yield folder, set(map(_resolved, _NAMES.validate_json((folder / _PORTS).read_bytes())))


def _folder_prefix() -> str:
    return f"lcxctl-{os.getuid()}-"


def _port_name(spec: BoardSpec, loaded: RigDescription) -> str:
    """A name that means the same in another process. An emulated rig goes by its config, or its folder."""
    if spec.port == EMULATED:
        return f"{spec.link} of {(loaded.path or Path()).resolve()}"
    if "://" in spec.port:
        return numeric_loopback(spec.port)
    return os.path.abspath(spec.port)


def _config_name(config: Path) -> str:
    return f"config {os.path.realpath(config)}"


def _resolved(port: str) -> str:
    """Links are followed at the time of asking, since an adapter may have come back as another device."""
    return os.path.realpath(port) if os.path.isabs(port) else port


def _resolved_port(spec: BoardSpec, loaded: RigDescription) -> str:
    return _resolved(_port_name(spec, loaded))
