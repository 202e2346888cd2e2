"""The machine's serial ports, by names that survive a replug. None is opened."""

from pathlib import Path

from serial.tools.list_ports import comports

_STABLE_FOLDERS = (Path("/dev/serial/by-path"), Path("/dev/serial/by-id"))


def list_ports() -> list[dict[str, str]]:
    stable = {link.resolve(): str(link) for folder in _STABLE_FOLDERS for link in folder.glob("*")}
    return [
        {
            "port": stable.get(Path(port.device), port.device),
            "device": port.device,
            "description": port.description,
        }
        for port in sorted(comports())
    ]
