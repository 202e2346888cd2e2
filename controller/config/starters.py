"""The example configs, which a wheel carries inside this package."""

from pathlib import Path

from controller.errors import InputError

_HERE = Path(__file__).parent


def starter(name: str) -> str:
    folder = _HERE / "examples" if (_HERE / "examples").is_dir() else _HERE.parents[1] / "configs"
    file = folder / f"{name}.toml"
    if not file.exists():
        raise InputError(f"there is no starter config for {name}; write one by docs/configuration.md")
    return file.read_text(encoding="utf-8")
