"""YAML in, plain containers of text out.

Scalars stay text until the schema gives them a type, so `1e-3` is a number where one is expected,
and `01` or `on` is a name where one is expected.
"""

import contextlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from dhinf_ros._errors import BadInput
from dhinf_ros._files import read_text

MAX_BYTES = 64 << 20
MAX_DEPTH = 32
MAX_VALUES = 10_000_000
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = {"", "~", "null", "Null", "NULL"}


@dataclass
class _Open:
    """A list or mapping whose end has not been read. A mapping's keys and values alternate."""

    anchor: str | None
    items: list[Any] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    size: int = 1


def load_yaml(path: Path) -> Any:
    """The one document in a file, as dicts, lists, text and None. Raises `BadInput` with the line of a mistake."""
    text = _text_of(path)
    try:
        return _compose(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabs = "\t" in "".join(text.splitlines()[line : line + 1])
        hint = "; indent with spaces, not tabs" if tabs else ""
        raise BadInput(f"{path}: line {line + 1}: not valid YAML ({error.problem}){hint}") from None
    except (yaml.YAMLError, BadInput) as error:
        raise BadInput(f"{path}: {str(error).splitlines()[0]}") from None


def legible_keys(path: Path, section: str) -> list[str]:
    """The keys of the top-level mapping `section` in a file that is not valid YAML, up to the first mistake in it."""
    text = _text_of(path)
    if not (heading := re.search(rf"^{re.escape(section)} *:", text, re.MULTILINE)):
        return []
    keys = []
    depth = 0
    is_key = True
    with contextlib.suppress(yaml.YAMLError):
        for event in yaml.parse(text[heading.start() :], Loader=_LOADER):
            if depth == 2 and isinstance(event, yaml.NodeEvent):
                if is_key and isinstance(event, yaml.ScalarEvent):
                    keys.append(event.value)
                is_key = not is_key
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            has_ended = depth == 1 and keys
            if has_ended or depth > MAX_DEPTH:
                break
    return list(dict.fromkeys(keys))


def _text_of(path: Path) -> str:
    return read_text(path, MAX_BYTES).replace("\u00a0", " ")


def _compose(text: str) -> Any:
    stack = [_Open(None)]
    anchors: dict[str | None, tuple[Any, int]] = {}
    value: Any
    for event in yaml.parse(text, Loader=_LOADER):
        line = event.start_mark.line + 1 if event.start_mark else 0
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
            size = 1
            anchors[event.anchor] = value, size
        elif isinstance(event, yaml.CollectionStartEvent):
            stack.append(_Open(event.anchor))
            if len(stack) > MAX_DEPTH:
                raise BadInput(f"line {line}: nested deeper than the limit of {MAX_DEPTH} levels")
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            done = stack.pop()
            value = _mapping(done) if isinstance(event, yaml.MappingEndEvent) else done.items
            size = done.size
            anchors[done.anchor] = value, size
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise BadInput(f"line {line}: *{event.anchor} refers to no earlier &{event.anchor}")
            value, size = anchors[event.anchor]
        else:
            continue
        parent = stack[-1]
        parent.items.append(value)
        parent.lines.append(line)
        parent.size += size
        if parent.size > MAX_VALUES:
            raise BadInput(f"line {line}: expands to more than the limit of {MAX_VALUES:,} values")
    documents = [document for document in stack[0].items if document is not None]
    if len(documents) != 1:
        raise BadInput(f"found {len(documents)} YAML documents, expected one")
    return documents[0]


def _mapping(done: _Open) -> dict[str, Any]:
    own: dict[str, Any] = {}
    for key, value, line in zip(done.items[::2], done.items[1::2], done.lines[::2], strict=True):
        if not isinstance(key, str):
            raise BadInput(f"line {line}: found the key {key!r:.40}, expected a name")
        if key in own:
            raise BadInput(f"line {line}: duplicate key '{key}'; keep one of the two")
        own[key] = value
    merged = own.pop("<<", [])
    for source in merged if isinstance(merged, list) else [merged]:
        if not isinstance(source, dict):
            raise BadInput(f"line {done.lines[0]}: '<<' merges {source!r:.40}, expected a mapping")
        own |= {key: value for key, value in source.items() if key not in own}
    return own
