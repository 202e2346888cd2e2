"""`tutorial.py [PROGRAMS]`: follows the tutorial in real time, in an empty folder, and times each command.

PROGRAMS is the `bin` folder of the installation to try. By default, it is that of this Python.
"""

import sys
import tempfile
from pathlib import Path

from common import finish

from tests.support.tutorial import Reader

with tempfile.TemporaryDirectory() as folder:
    reader = Reader(folder, Path(sys.argv[1]).absolute() if sys.argv[1:] else Path(sys.executable).parent)
    reader.follow()
for line, seconds, printed in reader.transcript:
    print(f"$ {line}    # {seconds:.0f} s\n{printed}")
finish()
