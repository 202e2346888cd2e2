"""Draws the README's picture: the apertures figure of a report on the ideal emulated rig."""

from pathlib import Path

import common  # noqa: F401  It makes tests.support importable.

from controller.cli.reports.run_plots import apertures_figure
from controller.files.figures import png
from tests.support.rigs import Recording

run = Recording(emulator__ideal=True, room__users=[[-18, 4], [-6, -3], [7, 5], [19, -2]]).run(1)
picture = png(apertures_figure(run.plans[0], [1] * 50))
(Path(__file__).parents[1] / "docs" / "apertures.png").write_bytes(picture)
