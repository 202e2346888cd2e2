import subprocess
import sys
import time

LCXCTL = [sys.executable, "-m", "controller"]


def start(*arguments, **options):
    command = [*LCXCTL, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def read(path):
    """A file that another process may not have written yet, or may have just deleted."""
    try:
        return path.read_text()
    except FileNotFoundError:
        return ""


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return value
