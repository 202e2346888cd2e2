import re
from collections import Counter

from tests.support.paths import ROOT


def test_no_class_name_means_two_things():
    packages = ("controller", "simulator", "firmware_protocol")
    source = "".join(path.read_text() for name in packages for path in (ROOT / name).rglob("*.py"))
    names = Counter(re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert names["Rig"] and [name for name, count in names.items() if count > 1] == []
