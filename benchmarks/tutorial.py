"""`tutorial.py [COMMANDS [PROGRAMS]]`: follows the tutorial in real time, in an empty folder.

It types only the first COMMANDS, if that is given. PROGRAMS is the `bin` folder of the installation to try.
By default, it is that of this Python.
"""

import sys
import tempfile
from pathlib import Path

from common import figure, finish, size

from tests.support.tutorial import Reader

COMMANDS = size(sys.maxsize)
PROGRAMS = Path(sys.argv[2]).absolute() if sys.argv[2:] else Path(sys.executable).parent


class Enough(Exception):
    pass


class BriefReader(Reader):
    def type(self, line):
        if len(self.transcript) == COMMANDS:
            raise Enough
        return super().type(line)


failures = []
with tempfile.TemporaryDirectory() as folder:
    reader = BriefReader(folder, PROGRAMS)
    try:
        reader.follow()
    except Enough:
        pass
    except AssertionError as error:
        failures.append(error)
for line, seconds, printed in reader.transcript:
    print(f"$ {line}    # {seconds:.0f} s\n{printed}")
for failure in failures:
    print(failure)
figure("commands that succeeded", len(reader.transcript), at_least=1)
figure("steps that failed, or printed other than the page shows", len(failures), at_most=0)
finish()
