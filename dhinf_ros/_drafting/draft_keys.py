"""A draft as data: the keys of a network file, each with a remark, and their text as YAML."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml

_MARK = "# Drafted by `dhinf init`, checksum {:08x}.\n"
_ADVICE = '# Check each line that is marked "guess". The network file\'s page in the manual describes all keys.\n'


@dataclass(frozen=True)
class DraftKey:
    """A key's value, which may be a mapping of further entries, and what to say beside it."""

    value: Any
    remark: str = ""


Entries = dict[str, DraftKey]


def document_of(entries: Entries) -> dict[str, Any]:
    """The values alone, as `load_network` takes them."""
    return {key: document_of(one.value) if _is_nested(one) else one.value for key, one in entries.items()}


def text_of(entries: Entries) -> str:
    """The commented network file. Its first line shows whether it has been edited since."""
    body = _ADVICE + "".join(f"{line}\n" for line in _lines(entries, ""))
    return _MARK.format(zlib.crc32(body.encode())) + body


def is_unedited(text: str) -> bool:
    """Whether `text` is just as `text_of` gave it."""
    first, _, body = text.partition("\n")
    return first + "\n" == _MARK.format(zlib.crc32(body.encode()))


def printable(text: str) -> str:
    """Text from a log, with no character that would end a comment or steer a terminal."""
    return text if text.isprintable() else ascii(text)[1:-1]


def _is_nested(entry: DraftKey) -> bool:
    return isinstance(entry.value, dict) and any(isinstance(item, DraftKey) for item in entry.value.values())


def _lines(entries: Entries, indent: str) -> Iterator[str]:
    for key, entry in entries.items():
        line = f"{indent}{_inline(key)}:"
        if not _is_nested(entry):
            line += f" {_inline(entry.value)}"
        yield f"{line:<40}  # {printable(entry.remark)}" if entry.remark else line
        if _is_nested(entry):
            yield from _lines(entry.value, indent + "  ")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return np.format_float_positional(value + 0.0, trim="-")  # YAML 1.1 takes 1e-05 for text
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    listed = yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=not style, width=1 << 30
    )
    return listed.strip()[1:-1]
