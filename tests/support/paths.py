import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
SUPPORT = ROOT / "tests" / "support"
FIRMWARE = ROOT / "firmware_protocol" / "firmware"
SHARED = ROOT.parent / "shared"


def shared(name):
    """Other people's data is read in place, where it is there at all."""
    if not (SHARED / name).exists():
        pytest.skip(f"needs third-party data that is not part of the project: ../shared/{name}")
    return SHARED / name


def reference(name):
    return DATA / name if (DATA / name).exists() else shared(f"reference/{name}")


def needs_tools(*names):
    """Skip where programs or headers are missing, unless the run has promised to have them."""
    if missing := [
        name for name in names if not (shutil.which(name) or (name[0] == "/" and Path(name).exists()))
    ]:
        reason = f"needs {', '.join(missing)}; .ci/run lists the Debian packages"
        (pytest.fail if os.environ.get("LCXCTL_REQUIRE_TOOLS") else pytest.skip)(reason)


BENCH = ROOT / "configs" / "bench.toml"
