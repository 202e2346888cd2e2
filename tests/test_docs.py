"""The manual's commands and examples run, and its tables and links match the code."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import controller
import controller.testing
from controller.config.loading import keys_of, load
from controller.control.assembly import RigConfig
from tests.support.paths import ROOT
from tests.support.radio import converse
from tests.support.rigs import options

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = (".py", ".toml", ".c", ".h")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    """The tutorial has a test of its own."""
    chosen = [page for page in PAGES if blocks(page, language) and page.name != "tutorial.md"]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def quickened(words):
    """The same command on emulated ports and the virtual clock, with few slots, frames and trials."""
    words = ["emulated" if word.startswith("/dev/serial/") else word for word in words]
    if words[0] == "study":  # test_study.py runs them all.
        words = ["groups" if word == "all" else word for word in words]
        return [*words, "--trials", 1, "--jobs", 1, *options(cable__slots=4, room__users=2)]
    if words[0] not in ("run", "sound", "calibrate"):
        return words
    words += options(clock="virtual", calibration__steps=7) + ["--frames", 2] * (words[0] == "run")
    if "configs/realistic.toml" in words:
        return words + options(cable__slots=3)
    return words if any(str(word).endswith(".toml") for word in words) else words + options(cable__slots=8)


@pages_with("sh")
def test_commands_run_in_order(page, lcxctl, tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    (tmp_path / "sweep.csv").write_text(blocks(ROOT / "docs" / "files.md", "csv")[0])
    (tmp_path / "slot1.s2p").write_text("# GHz S RI R 50\n3.5 0 0 0.01 0 0.01 0 0 0\n")
    shutil.copy(ROOT / "tests" / "data" / "paper-room.csv", tmp_path / "channels.csv")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "lcxctl":
            outcome = lcxctl(*quickened(words))
            assert outcome.code == 0, f"{line}\n{outcome.err}"
        elif program == "make":
            subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
        elif program == ".":
            assert words == [".venv/bin/activate"]
        else:
            assert (program, words[-1][0]) == ("pip", ".")


@pages_with("python")
def test_python_examples_run(page, lcx_rig):
    for block in blocks(page, "python"):
        names = {}
        exec(block, names)
        for test in (value for name, value in names.items() if name.startswith("test_")):
            test(lcx_rig)


@pages_with("toml")
def test_config_examples_load(page, tmp_path):
    for block in blocks(page, "toml"):
        (tmp_path / "rig.toml").write_text(block)
        assert load(RigConfig, tmp_path / "rig.toml").model_fields_set


def test_the_radio_requests_are_accepted():
    async def script(radio):
        lines = blocks(ROOT / "docs" / "radio.md", "json")[0].splitlines()
        return [await radio.send(line.encode()) for line in lines]

    replies = converse(script, cable__slots=2)[1]
    assert [reply["ok"] for reply in replies] == [True] * 11
    assert all(
        f"`{key}`" in (ROOT / "docs" / "radio.md").read_text()
        for key in replies[0].keys() - {"ok", "version"}
    )


def test_every_config_key_and_public_name_is_documented():
    page, keys = (ROOT / "docs" / "configuration.md").read_text(), list(keys_of(RigConfig))
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    assert [key for key in leaves if not re.search(rf"`([\w.]+\.)?{key.rpartition('.')[2]}`", page)] == []
    api = (ROOT / "docs" / "api.md").read_text()
    assert [
        name for name in (*controller.__all__, *controller.testing.__all__) if f"{name}`" not in api
    ] == []


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def leads_somewhere(file, anchor):
    return file.exists() and (not anchor or anchor in anchors(file))


def test_links_and_paths_lead_somewhere():
    for page in PAGES:
        text = page.read_text()
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            linked = page.parent / target if target else page
            assert leads_somewhere(linked, anchor), f"{page.name}: {target}#{anchor}"
        for path in re.findall(r"`((?:controller|simulator|tests|benchmarks|configs)/[\w/.]+)[` ]", text):
            assert (ROOT / path).exists(), f"{page.name}: {path}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_doc_that_the_code_cites_exists():
    folders = ("controller", "simulator", "firmware_protocol", "configs", "examples", "benchmarks", "tests")
    sources = [file for folder in folders for file in (ROOT / folder).rglob("*") if file.suffix in SOURCES]
    cited = 0
    for source in sources:
        for name, anchor in re.findall(r"\bdocs/([\w/-]+\.\w+)#?([\w-]*)", source.read_text()):
            assert leads_somewhere(ROOT / "docs" / name, anchor), f"{source}: {name}#{anchor}"
            cited += 1
    assert cited > 0


def test_troubleshooting_quotes_messages_that_exist():
    code = "".join(file.read_text() for file in (ROOT / "controller").rglob("*.py"))
    quoted = re.findall('"([^"]+)"', (ROOT / "docs" / "troubleshooting.md").read_text())
    assert quoted and [words for words in quoted if words not in code] == []


def test_help_is_plain_fits_80_columns_and_loads_nothing_heavy(lcxctl, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = re.findall(r"^  (\w+)  ", lcxctl("--help").out, re.MULTILINE)
    for command in [*set(commands) - {"calibrate"}, "calibrate sweep", "calibrate fit", "calibrate timing"]:
        text = lcxctl(*command.split(), "--help").out
        assert "--json" in text and "\x1b" not in text and max(map(len, text.splitlines())) <= 80
    script = "import sys, json, controller.cli; print(json.dumps(list(sys.modules)))"
    loaded = json.loads(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )
    assert len(commands) == 16 and "numpy" not in loaded
