"""What logs hold, before any network file says what it means."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._logs.time.resampling import Series, finite
from dhinf_ros._network.schema import Source


@dataclass(frozen=True, eq=False)
class Channel:
    """One number that was logged over time.

    Attributes:
        label: a column's heading, or a topic and field. Patterns are matched against this.
        owner: the prefix, namespace or joint that its name puts it under; empty if there is none.
        name: the rest of its name.
        series: its values, with times in seconds on the log's clock.
        heading: where it is in a table; None in a bag.
        source: where it is in a bag; None in a table.
    """

    label: str
    owner: str
    name: str
    series: Series
    heading: str | None = None
    source: Source | None = None

    @cached_property
    def known(self) -> Array:
        """Its finite values, of which there is one at least."""
        return finite(self.series.values)

    @cached_property
    def varies(self) -> bool:
        """Whether it changes by more than rounding."""
        low = float(self.known.min())
        high = float(self.known.max())
        return high - low > 1e-12 * max(1e-3, abs(low), abs(high))

    @cached_property
    def period(self) -> float:
        """The ordinary time between its values; NaN if it has only one."""
        has_value = np.isfinite(self.series.values) & np.isfinite(self.series.time)
        time = np.sort(self.series.time[has_value])
        return Series(time, time, time).period


@dataclass
class Inventory:
    """The content of some logs.

    Attributes:
        channels: in the order of the logs.
        unusable: for each column or topic that gives no channel, why not.
        clocks: where the times came from, in words.
        log_keys: the settings under `log` that the draft needs, each with the reason for it.
        timed: False if the rows have no times in seconds.
        unit_assumed: whether a time column names no unit, and was taken to be in seconds.
        notes: warnings.
    """

    channels: list[Channel] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)
    clocks: list[str] = field(default_factory=list)
    log_keys: dict[str, tuple[object, str]] = field(default_factory=dict)
    timed: bool = True
    unit_assumed: bool = False
    notes: list[str] = field(default_factory=list)
