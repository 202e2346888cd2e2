"""`lossy_link.py [FRAMES]`: dynamic mode over a link that loses 5% of its packets and corrupts 5%."""

from common import figure, finish, size

from tests.support.rigs import Recording

FRAMES = size(1000)

run = Recording(emulator__link={"drop": 0.05, "corrupt": 0.05}, schedule__mode="dynamic").run(FRAMES)
link, dwells = run.summary["links"][0], run.summary["dwells"]
moves = sum(cause == "move" for _, cause, *_ in run.moves) - 1  # The first comes before the first dwell.
figure("share of requests that were sent again", link["retries"] / link["requests"], at_least=0.15)
figure("moves to a wrong position", len(run.wrong_positions()), at_most=0)
figure(f"share missed, of {dwells} dwells", run.summary["missed_dwells"] / dwells, at_most=0.001)
figure("moves for each dwell", moves / dwells, at_least=0.999, at_most=1)
finish()
