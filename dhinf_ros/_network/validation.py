"""One message for a mistake in a file: the key, what was found and what is expected."""

import difflib
import re
from collections.abc import Iterable
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, listing

_SYNONYMS = {"neighbours": "neighbors", "outputs": "states"}


def unknown(kind: str, found: str, known: Iterable[str]) -> str:
    """Word the complaint about a name that is not among the known ones."""
    names = list(known)
    close = difflib.get_close_matches(found, names, 1)
    guess = f" (did you mean '{close[0]}'?)" if close else ""
    return f"found the unknown {kind} '{found}'{guess}; expected one of: {listing(names, 25)}"


class Stored(BaseModel):
    """A record in a controller file. A user may add keys of their own, which are ignored."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Section(BaseModel):
    """A mapping in a file. Unknown keys are errors, and so is a number or choice left empty."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        fields = cls.model_fields
        for synonym, name in _SYNONYMS.items():
            if synonym in given and name in fields:
                if name in given:
                    raise ValueError(f"found both '{name}' and '{synonym}', expected one of them")
                given = {name if key == synonym else key: value for key, value in given.items()}
        for key in given:
            if key not in fields:
                raise ValueError(unknown("key", str(key), fields))
            optional = fields[key].default is None or fields[key].default_factory in (list, dict)
            if given[key] is None and not (optional or fields[key].is_required()):
                raise ValueError(f"found no value for '{key}'; give one, or remove the key")
        return {key: value for key, value in given.items() if value is not None}


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | int) else given


Names = Annotated[list[str], BeforeValidator(_listed)]
AnySection = TypeVar("AnySection", bound=BaseModel)


def validated(section: type[AnySection], document: Any, parent: str = "") -> AnySection:
    try:
        return section.model_validate(document)
    except ValidationError as errors:
        error = errors.errors()[0]
    # A union's members are named in the location too, by their class.
    sections = {one.__name__ for one in Section.__subclasses__()}
    key = ".".join(str(part) for part in (parent, *error["loc"]) if part != "" and part not in sections) or "top level"
    context = error.get("ctx", {})
    if error["type"] == "value_error":
        raise BadInput(f"{key}: {context['error']}")
    if error["type"] == "missing":
        raise BadInput(f"{key}: this key is required, but is missing or empty")
    if error["type"] == "too_long":
        raise BadInput(f"{key}: found {len(error['input'])} entries, expected at most {context['max_length']}")
    if error["type"] == "too_short":
        raise BadInput(f"{key}: found {len(error['input'])} entries, expected at least {context['min_length']}")
    expected = "a mapping of keys" if error["type"] in ("model_type", "dict_type") else error["msg"]
    expected = re.sub(r"^Input should be |, unable to .*", "", expected)
    expected = re.sub(r"^(\w+) should ", lambda found: f"{found[1].lower()} to ", expected)
    raise BadInput(f"{key}: found {error['input']!r:.80}, expected {expected}")


def matrix(given: Any, key: str, rows: int | None, columns: int) -> Array:
    """Read a matrix. A flat list or a number will do where only one shape fits it."""
    wanted = f"a matrix of numbers with {f'{rows} row(s) and ' if rows is not None else ''}{columns} column(s)"
    try:
        found = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise BadInput(f"{key}: found {given!r:.80}, expected {wanted}") from None
    if found.ndim < 2 and rows is not None and min(rows, columns) <= 1 and found.size == rows * columns:
        found = found.reshape(rows, columns)
    elif found.ndim < 2 and rows is None:
        found = found.reshape(1, -1)
    if found.ndim != 2 or found.shape[1] != columns or rows not in (None, len(found)):
        raise BadInput(f"{key}: found the shape {found.shape}, expected {wanted}")
    if not np.isfinite(found).all():
        raise BadInput(f"{key}: found {given!r:.80}, expected finite numbers")
    return found
