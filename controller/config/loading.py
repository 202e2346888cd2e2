"""From a TOML file and --set overrides to a checked config, or to errors that give the cure."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from controller.errors import InputError
from controller.files.disk import read_text

Override = str | tuple[str, Any]
"""As "key=value" from the command line, or as a key and a value."""

Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS_SHOWN = 10
_MOST_INDEX_DIGITS = 8


def load(model: type[Model], path: Path | None, overrides: Sequence[Override] = ()) -> Model:
    """Paths in the file are relative to the file, and paths in overrides to the working folder."""
    # Text pasted from a web page brings no-break spaces and Markdown fences with it.
    text = re.sub(r"(?m)^```.*", "", read_text(path).replace("\xa0", " ")) if path else ""
    try:
        tree = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cure = "Text needs straight quotes, decimals a point, and a Windows path single quotes"
        if str(error).startswith(("Cannot declare", "Cannot overwrite")):
            cure = "Give each table and each key only once"
        raise InputError(f"{path}: not valid TOML: {error}. {cure}") from None
    overridden = dict(_parsed(each) if isinstance(each, str) else each for each in overrides)
    for key, value in overridden.items():
        _set(tree, key, deepcopy(value))
    typed_paths = _paths_among(overridden.values())

    def resolve(named: Path) -> Path:
        return named.expanduser() if not path or named in typed_paths else path.parent / named.expanduser()

    try:
        return model.model_validate(tree, context={"resolve": resolve})
    except ValidationError as error:
        problems: dict[str, str] = {}
        # Of the arms of a union, the one that got furthest is the one that the user meant.
        for detail in sorted(
            error.errors(), key=lambda each: (-len(each["loc"]), each["type"].endswith("_type"))
        ):
            key = _key_of(detail, tree)
            from_option = any(_overlap(key, name) for name in overridden)
            place = "--set" if from_option or not path else f"{path}{_line_of(key, text)}"
            problems.setdefault(key, f"{place}: {_explain(detail, key, model)}")
        raise InputError("\n".join(list(problems.values())[:_MOST_PROBLEMS_SHOWN])) from None


def _paths_among(values: Iterable[Any]) -> set[Path]:
    """Every value, or item of a list, that could be a path."""
    paths: set[Path] = set()
    for value in values:
        items = value if isinstance(value, list) else [value]
        paths.update(Path(item) for item in items if isinstance(item, str | Path))
    return paths


def _overlap(one: str, other: str) -> bool:
    """Whether two dotted keys are the same, or one lies inside the other."""
    return one == other or one.startswith(f"{other}.") or other.startswith(f"{one}.")


def _parsed(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not all(key.split(".")):
        raise InputError(f"--set {override}: write key=value, as in --set schedule.dwell_ms=200")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text
    return key, value


def _set(tree: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    node: Any = tree
    for name, child in zip(parents, [*parents[1:], last], strict=False):
        # Numbers select from an array of tables, except in [actuator.N] and [user.N].
        empty: Any = [] if child.isdecimal() and name not in ("actuator", "user") else {}
        node = node[_index(node, name, key)] if isinstance(node, list) else node.setdefault(name, empty)
        if not isinstance(node, dict | list):
            raise InputError(f"--set {key}: {name} is a single value, with no keys inside it")
    node[_index(node, last, key) if isinstance(node, list) else last] = value


def _index(items: list[Any], name: str, key: str) -> int:
    if not (name.isdecimal() and len(name) <= _MOST_INDEX_DIGITS and 1 <= int(name) <= len(items) + 1):
        raise InputError(f"--set {key}: expected a number from 1 to {len(items) + 1} in place of {name!r}")
    if int(name) > len(items):
        items.append({})
    return int(name) - 1


def _key_of(detail: ErrorDetails, tree: Any) -> str:
    """The dotted key as a user would write it, without pydantic's labels for the arms of a union."""
    names = []
    for part in detail["loc"]:
        if isinstance(tree, list) and isinstance(part, int) and part < len(tree):
            names.append(str(part + 1))
        elif isinstance(tree, dict) and part in tree:
            names.append(str(part))
        else:
            if detail["type"] == "missing" and isinstance(tree, dict):
                names.append(str(part))
            break
        tree = tree[part]
    return ".".join(names)


def _line_of(key: str, text: str) -> str:
    """ ", line N" for the line that sets `key`, where one can be found."""
    table, counts = "", dict[str, int]()
    for number, line in enumerate(text.split("\n"), 1):
        here = None
        if header := re.match(r"\s*(\[\[?)\s*([\w.-]+)", line):
            here = table = header[2]
            if header[1] == "[[":
                counts[table] = counts.get(table, 0) + 1
                table += f".{counts[table]}"
        elif pair := re.match(r"\s*([\w.-]+)\s*=", line):
            here = f"{table}.{pair[1]}".lstrip(".")
        if here and (key in (here, table) or (not header and key.startswith(f"{here}."))):
            return f", line {number}"
    return ""


def _explain(detail: ErrorDetails, key: str, model: type[BaseModel]) -> str:
    if detail["type"] == "extra_forbidden":
        return f"unknown key {key}; {_suggestion(key, model)}"
    if detail["type"] == "missing":
        return f"{key} is missing; add it"
    if detail["type"] == "value_error":
        problem = str(detail["ctx"]["error"])
        return f"{key}: {problem}" if key else problem
    if detail["type"] == "model_type":
        return f"{key} is a section; write its keys under [{key}]"
    if detail["type"] == "list_type" and isinstance(detail["input"], dict):
        return f"{key} is a list of sections; write [[{key}]], with double brackets"
    return f"{key} is {repr(detail['input'])[:60]}; {detail['msg'].replace('Input should', 'it should')}"


def _suggestion(key: str, model: type[BaseModel]) -> str:
    parent, _, name = key.rpartition(".")
    known = [path.rpartition(".") for path in keys_of(model)]
    siblings = [last for where, _, last in known if where == re.sub(r"\.\d+", ".N", parent)]
    elsewhere = ["".join(parts) for parts in known if parts[2] == name.lower()]
    near = get_close_matches(name.lower(), siblings, 1) or [s for s in siblings if s.startswith(name.lower())]
    if name.lower() not in siblings and elsewhere:
        return f"did you mean {' or '.join(elsewhere)}?"
    if near:
        meant = f"{parent}.{near[0]}" if parent else near[0]
        return f"did you mean {meant}?"
    return f"the keys here are {', '.join(siblings)}"


def keys_of(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every dotted key of a config, sections included. N stands for a number."""
    for name, field in model.model_fields.items():
        yield prefix + name
        for inner in (field.annotation, *get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                is_numbered = inner is not field.annotation
                section = f"{name}.N" if is_numbered else name
                yield from keys_of(inner, f"{prefix}{section}.")
