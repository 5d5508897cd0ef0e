"""Undoing what loggers, historians and spreadsheets do to whole columns, before any cell is judged.

The true samples are recovered, and all others are unknown. Where that leaves few whole transitions, or where a slow
sensor or many gaps did, the unknown samples are bridged.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import LINKED, Log, delayed
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.screening import readings, signals
from dhinf_ros._identification.screening.bridge import FEWEST, Bridge
from dhinf_ros._identification.screening.pieces import Pieces, is_compressed, pieces_of, true_samples
from dhinf_ros._identification.screening.shifts import rows_late
from dhinf_ros._identification.screening.smoothing import Spectrum, Unfilter
from dhinf_ros._network.model import Network, Signal
from dhinf_ros._network.validation import Stored

_RIVALS = 2
_ENOUGH = 1500  # true samples
_FILLED = {
    "held": "only repeats its last reading between true samples",
    "lines": "was interpolated or compressed, with straight lines between true samples",
    "splines": "was interpolated, with splines between true samples",
    "sparse": "is unknown in most rows",
}
_RAW = "log the readings as the sensor gives them"


class Processing(Stored):
    """What was done to one signal's column, with all that it takes to undo that.

    Attributes:
        rows: The period of the true samples, or 0 if they have none. For a `late` input, by how much it moves up.
        taps: Those of the filter by which an output was `smoothed`.
        floor: The deviation of the noise on a `noisy` input.
        model: The parameters of the bridge over an output's unknown samples, and whether that one `drifts`.
        share: That of the true samples, where the others were bridged.
        inputs: The signals from which that bridge, or the undoing of that filter, predicts the output.
    """

    subsystem: str
    signal: str
    kind: Literal["held", "lines", "splines", "sparse", "smoothed", "noisy", "late"]
    rows: Annotated[int, Field(ge=0)] = 0
    taps: list[float] = Field(default_factory=list)
    floor: float = 0.0
    model: list[float] = Field(default_factory=list)
    drifts: bool = False
    share: Annotated[float, Field(gt=0, le=1)] = 1.0
    inputs: list[Signal] = Field(default_factory=list)

    def undone(self, values: Array, inputs: Array, links: Array) -> Array:
        """The column's true samples, and NaN for the others. `inputs` (inputs, samples) are those that drive it."""
        values = _without_sentinels(values)
        match self.kind:
            case "held" | "lines" | "splines":
                return np.where(true_samples(values, Pieces(self.kind, self.rows)), values, np.nan)
            case "smoothed":
                return Unfilter(values, inputs, links).undone(self.taps)
            case "noisy":
                return readings.steps_of(values, self.floor)
            case "late":
                return delayed(values[None], links, -self.rows)[0]
        return values

    def hints(self, logged: Log) -> Array:
        """The values that are near the true ones, as those of a compressed column are, and NaN for the others."""
        values = _without_sentinels(logged.of([(self.subsystem, self.signal)])[0])
        match self.kind:
            case "held" | "lines" | "splines" if is_compressed(values, Pieces(self.kind, self.rows)):
                return values
        return np.full(len(values), np.nan)

    def in_words(self, name: str) -> str:
        """As the subsystem `name` would say it."""
        signal = self.signal if self.subsystem == name else f"{self.subsystem}/{self.signal}"
        if self.kind == "smoothed":
            return f"{signal} was smoothed over {len(self.taps)} rows, which was undone; {_RAW}"
        if self.kind == "noisy":
            return f"{signal} is a reading with noise of {self.floor:g}, so only its steps were used; log the command"
        if self.kind == "late":
            moved = f"the outputs move before {signal}, so its column was moved up by {self.rows} row(s)"
            return f"{moved}; any dead time of the plant is hidden by such a shift, unless `input_delay` states it"
        period = f", which are {self.rows} rows apart" * bool(self.rows)
        return f"{signal} {_FILLED[self.kind]}{period}; a model bridged the others"


def logged_periods(states: Sequence[str], name: str, found: Sequence[Processing]) -> dict[int, int]:
    """As `Subsystem.periods`, by what was `found` in a log. A historian's lines say nothing of the sensor."""
    slow = [
        one for one in found if one.subsystem == name and (one.kind == "held" or (one.kind in _FILLED and one.rows))
    ]
    return {states.index(one.signal): one.rows for one in slow if one.rows != 1}


def recognised(network: Network, log: Log, name: str, any_late: bool = False) -> list[Processing]:
    """What was done to a subsystem's columns, in the order in which it is undone, and with no bridges yet.

    The `log` is its part, with or without its neighbours. `any_late` says that another subsystem's inputs are late.
    Raises `NoCertificate` for what cannot be undone.
    """
    own = network.structures[name]
    columns = [(name, signal) for signal in own.states + own.inputs]
    columns += [signal for signal in _driving(network, log) if signal not in columns]
    values = np.array([_without_sentinels(row) for row in log.of(columns)])
    outputs, inputs, driving = values[: own.n], values[own.n : own.n + own.m], values[own.n :]
    found = []

    def undo(row: int, **how: object) -> None:
        found.append(Processing.model_validate({"subsystem": name, "signal": columns[row][1]} | how))
        values[row] = found[-1].undone(values[row], driving, log.links)

    for row, output in enumerate(outputs):
        if _is_sparse(output, log.links):
            undo(row, kind="sparse", rows=_usual_gap(np.isfinite(output)))
        elif pieces := pieces_of(output, driving):
            undo(row, kind=pieces.filling, rows=pieces.period)
        elif row in network.subsystems[name].periods and 2 * np.count_nonzero(np.diff(output)) < len(output):
            undo(row, kind="held")
    whole = [row for row, state in enumerate(own.states) if all(one.signal != state for one in found)]
    late = rows_late(outputs[whole], inputs, log.links, any_late)
    for row in whole:
        if taps := _filter_of(Spectrum(outputs[row], driving, log.links), late > 0, f"{name}: {own.states[row]}"):
            undo(row, kind="smoothed", taps=taps, inputs=columns[own.n :])
    # A centred filter looks like a shift too.
    if late and (late := rows_late(outputs[whole], inputs, log.links, any_late)):
        for which in range(own.m):
            undo(own.n + which, kind="late", rows=late + own.input_delay)
    for which, command in enumerate(inputs if whole else ()):
        floor = readings.noise_floor(command)
        if floor and readings.is_reading(outputs[whole], driving, log.links, which, floor):
            undo(own.n + which, kind="noisy", floor=floor)
    return found


class Bridges:
    """Fits the bridges of one log. Neighbours that see the same inputs share the fit for an output."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._fitted: dict[tuple[Signal, ...], Processing] = {}

    def added(self, logged: Log, found: Sequence[Processing]) -> list[Processing]:
        """With a model for each output that lost samples, from all the inputs and exogenous signals in this part."""
        if not any(one.kind in _FILLED for one in found):
            return list(found)
        log = _undone(logged, found)
        inputs = sorted(_driving(self._network, log))

        def bridged(one: Processing) -> Processing:
            if (key := ((one.subsystem, one.signal), *inputs)) not in self._fitted:
                self._fitted[key] = _with_model(one.model_copy(update={"inputs": inputs}), log, one.hints(logged))
            return self._fitted[key]

        return [bridged(one) if one.kind in _FILLED else one for one in found]


def _with_model(one: Processing, log: Log, hints: Array) -> Processing:
    (output,) = log.of([(one.subsystem, one.signal)])
    # The newest samples are enough for the poles.
    first = np.flatnonzero(np.isfinite(output))[-_ENOUGH:].min(initial=len(output) - 1)
    data = output[first:], log.of(one.inputs)[:, first:], log.links[first:], hints[first:]
    if not (bridge := Bridge(*data)).usable:
        raise NoCertificate(
            f"{one.subsystem}: {one.signal} {_FILLED[one.kind]}, and fewer than {FEWEST} samples are left; {_RAW}"
        )
    one = one.model_copy(update={"share": float(f"{np.isfinite(output).mean():.3g}")})
    deviance, model = bridge.fitted()
    if np.abs(np.roots([1, *model[:-1]])).max() > _thresholds.SLOWEST_POLE:
        other, drifting = Bridge(*data, drifts=True).fitted()
        if other < deviance:
            return one.model_copy(update={"model": drifting, "drifts": True})
    return one.model_copy(update={"model": model})


def restored(logged: Log, found: Sequence[Processing], rival: int = 0) -> Log:
    """The log as it may have been before. Each number of a `rival` gives another that is as likely."""
    if not found:
        return logged
    log = _undone(logged, found)
    for one in found:
        if one.model:
            row = log.signals.index((one.subsystem, one.signal))
            bridge = Bridge(log.values[row], log.of(one.inputs), log.links, one.hints(logged), one.drifts)
            rng = np.random.default_rng([rival, *f"{one.subsystem}/{one.signal}".encode()])
            log.values[row] = bridge.drawn(one.model, rng, bool(rival))
    return log


def rivals(log: Log, found: Sequence[Processing]) -> Iterator[Log]:
    """Other ways to restore the log, where that is in doubt. A loop must be stable on the fit to each."""
    if any(one.model for one in found):
        yield from (restored(log, found, rival) for rival in range(1, _RIVALS + 1))


def _undone(log: Log, found: Sequence[Processing]) -> Log:
    values = log.values.copy()
    for one in found:
        row = log.signals.index((one.subsystem, one.signal))
        values[row] = one.undone(values[row], log.of(list(filter(log.holds, one.inputs))), log.links)
    return replace(log, values=values)


def _driving(network: Network, log: Log) -> list[Signal]:
    return [signal for signal in log.signals if network.kind_of(signal) != "state"]


def _filter_of(spectrum: Spectrum, is_early: bool, label: str) -> list[float] | None:
    """`is_early` says that the outputs move before the inputs, which a centred filter explains as well as a shift."""
    if spectrum.magnification < _thresholds.NOTCHED and not is_early:
        return None
    taps = spectrum.usual_filter(may_share=is_early)
    if not taps and (fall := spectrum.fall()) > _thresholds.STEEP:
        raise NoCertificate(
            f"{label} was smoothed by a filter that cannot be undone: it falls off by {fall:.0f} dB in an octave, with "
            f"no sensor noise; {_RAW}, or set `log: {{screen: false}}` if that filter also runs under control"
        )
    return taps


def _is_sparse(output: Array, links: Array) -> bool:
    """Whether most of its samples start no transition, as the next is unknown."""
    known = np.isfinite(output)
    starts = known[:-1] & (links == LINKED)
    return bool(starts.sum() >= FEWEST and 2 * np.count_nonzero(starts & known[1:]) < starts.sum())


def _usual_gap(known: Array) -> int:
    return int(np.median(np.diff(np.flatnonzero(known))))


def _without_sentinels(values: Array) -> Array:
    values = values.copy()
    for first, last in signals.sentinels(values):
        values[first : last + 1] = np.nan
    return values
