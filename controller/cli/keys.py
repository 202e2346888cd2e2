"""lcxctl keys"""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import AsJson, show


def keys(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")],
    as_json: AsJson = False,
) -> None:
    """Make a CURVE key pair, for ZeroMQ beyond this machine."""
    from controller.hardware.links.security import make_keys

    public, secret = make_keys(name)
    lines = [f"Wrote {public}: give it to the other end.", f"Wrote {secret}: keep it, as zeromq.secret_key."]
    show({"files": [str(public), str(secret)]}, as_json, lambda _: lines)
