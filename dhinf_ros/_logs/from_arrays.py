"""A log from arrays that are in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log, unbroken
from dhinf_ros._errors import BadInput
from dhinf_ros._network.loading import NetworkLike, load_network


def log_from_arrays(network: NetworkLike, x: Any, u: Any, exogenous: Any = None) -> Log:
    """Make a log of arrays with a row per sample, in which u[k] acts between x[k] and x[k + 1].

    Each of `x`, `u` and `exogenous` is one array, whose columns follow the subsystems and their signals in order,
    or a mapping from subsystem names to arrays. NaN marks an unknown value.

    Args:
        network: A network file, a mapping with the same keys, or a `Network`.
        x: The logged outputs, of shape (samples, outputs).
        u: The inputs, of shape (samples, inputs). It may have one row fewer than `x`.
        exogenous: The exogenous signals, if the network has any, with rows as `u`.

    Example:
        >>> dh.log_from_arrays(network, np.zeros((11, 2)), {"a": np.ones(10), "b": np.ones(10)})
        <Log of 11 samples of 4 signals>
    """
    network = load_network(network)
    columns: dict[tuple[str, str], Array] = {}
    for argument, kind, given in (("x", "states", x), ("u", "inputs", u), ("exogenous", "exogenous", exogenous)):
        signals = {name: [(name, one) for one in getattr(own.keys, kind)] for name, own in network.subsystems.items()}
        groups = [(argument, [one for own in signals.values() for one in own], given)]
        if isinstance(given, Mapping):
            groups = [(f"{argument}['{name}']", own, given.get(name)) for name, own in signals.items()]
        for label, wanted, values in groups:
            if wanted:
                samples = len(next(iter(columns.values()))) if columns else None
                columns.update(
                    zip(wanted, _columns(values, label, len(wanted), samples, kind != "states"), strict=True)
                )
    return unbroken(network.signals, np.array([columns[signal] for signal in network.signals]))


def _columns(given: Any, label: str, width: int, samples: int | None, may_be_short: bool) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise BadInput(f"{label}: found {given!r:.60}, expected an array of numbers") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim == 2 and may_be_short and len(values) + 1 == samples:
        values = np.vstack([values, np.full(values.shape[1], np.nan)])
    if values.ndim != 2 or values.shape != (samples or len(values), width):
        raise BadInput(
            f"{label}: found the shape {np.shape(given)}, expected ({samples or 'samples'}, {width}): a row per sample"
        )
    return values.T
