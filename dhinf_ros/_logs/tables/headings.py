"""Comparing headings as people type them, and keeping them text in a spreadsheet."""

import re
import unicodedata

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_FORMULA = re.compile(r"['\s]*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def loose(heading: str) -> str:
    """A heading without its case, spaces, underscores, quotes and a comment's mark."""
    packed = re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", heading))
    return packed.lstrip("#%/").strip("'\"").casefold()


def split_unit(heading: str) -> tuple[str, str]:
    """A heading's name, and the unit in brackets that follows it, if any. A number in brackets is an index."""
    found = _BRACKETED.search(heading.rstrip())
    if found and re.search(r"[^\d\s]", found[1]):
        return heading[: found.start()].rstrip(), found[1].strip()
    return heading, ""


def unitless(heading: str) -> str:
    """The `loose` form of a heading without its unit."""
    return loose(split_unit(heading)[0])


def words_of(name: str) -> list[str]:
    """The words and numbers in a name, in lower case: `leftPump_2` gives left, pump and 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"\d+|[^\W\d_]+", spaced.casefold())


def escaped(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescaped(text: str) -> str:
    """Undo `escaped`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
