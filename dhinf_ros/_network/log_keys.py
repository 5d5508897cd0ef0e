"""The keys of a network file that say where signals are found. docs/logs.md describes them."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from dhinf_ros._network.fields import parse_field
from dhinf_ros._network.validation import Names, Section


class Source(Section):
    """Where a signal is on ROS: in a bag or on a live topic."""

    topic: Annotated[str, Field(pattern=r"^/?[A-Za-z_][A-Za-z0-9_]*(/[A-Za-z_][A-Za-z0-9_]*)*$")]
    field: str = "data"
    type: Annotated[str, Field(pattern=r"^\w+/msg/\w+$")] | None = None

    @field_validator("field")
    @classmethod
    def _is_path(cls, field: str) -> str:
        parse_field(field)
        return field


class LogKeys(Section):
    """How to read logs, where the file does not make it plain."""

    time: Literal["header", "receive"] = "header"
    time_column: str | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "samples"] | None = None
    day_first: bool | None = None
    header: Names | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
