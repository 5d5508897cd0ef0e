"""Every few samples, neighbours share out the room in their bands, and the network decides how long to go on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, packed, spans, unpacked
from dhinf_ros._distributed.site import Edge, Site, Steps
from dhinf_ros._errors import DhinfError, NoCertificate
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._protocol.exploring import tour
from dhinf_ros._protocol.exploring.explorer import Explorer, Headroom, widths_of
from dhinf_ros._protocol.exploring.responses import WINDOW, fitted, shapes

PERIOD = 15
"""The samples from one review to the next."""
_SHORTEST, _LONGEST = 450, 1200  # samples; a memory needs about so many, and twice the longest would gain little
_MARGIN = 0.03  # of a band's width at each edge; little is needed, as the inputs seldom all use their shares at once
_RECENT = 3 * PERIOD
_EVENNESS = 0.7  # the power of an input's effect that sets its share; below 1, weak inputs catch up
_CLEAR_ENOUGH = 50  # standard errors; on the benchmarks' plants, knowing a response to better than 2% gains nothing
_SURE_OF_DIRECTION = 8  # standard errors
_NO_EFFECT, _LONG_ENOUGH = 2.0, 240  # standard errors, after so many samples
_FEWEST_SAMPLES, _MOST_SAMPLES, _GOOD_SAMPLES = 2, 80, 20  # in a plant's time scale


class Trace(NamedTuple):
    """One subsystem's experiment so far, with a row for each sample. `explorer` is None for a stated excitation."""

    outputs: Array
    excitations: Array
    explorer: Explorer | None


def lengths_of(network: Network) -> tuple[int, int]:
    """The fewest and the most samples of an experiment that chooses its own length."""
    return (tour.SAMPLES, tour.SAMPLES) if tour.tours(network) else (_SHORTEST, _LONGEST)


def headrooms_of(site: Site, network: Network, traces: Mapping[str, Trace]) -> Steps[dict[str, list[Headroom]]]:
    """That of each explorer's inputs. It changes no explorer, so it may run beside them.

    The `traces` are of one length, and are those of the hosted subsystems that are excited.
    """
    told = {name: packed([np.zeros((0, 0)), np.zeros(0)]) for name in site.hosted}
    for name, (_, excitations, explorer) in traces.items():
        units = explorer.units if explorer else np.abs(excitations).max(axis=0, initial=1e-300) * 10
        amplitudes = explorer.amplitudes if explorer else np.zeros(len(units))
        told[name] = packed([(excitations / units)[-WINDOW:].T, amplitudes])
    heard = {name: unpacked(message) for name, message in (yield from site.share(told)).items()}

    headrooms: dict[Edge, Array] = dict.fromkeys(site.edges(), np.empty(0))
    for name, trace in traces.items():
        members = [one for one in (name, *network.graph[name]) if len(heard[one][1])]
        if members and np.isfinite(trace.outputs[-_RECENT:]).all(axis=1).sum() > PERIOD / 3:
            excitations, amplitudes = (np.concatenate([heard[one][part] for one in members]) for part in (0, 1))
            rows = _headrooms(network, name, trace.outputs, excitations, amplitudes)
            places = spans(len(heard[one][1]) for one in members)
            headrooms |= {(name, one): rows[:, place].ravel() for one, place in zip(members, places, strict=True)}
    headrooms |= yield from site.exchange({edge: headrooms[edge] for edge in site.edges()})

    found = {}
    for name, trace in traces.items():
        own, count = network.structures[name], len(shapes())
        given = np.concatenate([headrooms.get((one, name), np.empty(0)) for one in (name, *own.neighbors)])
        if trace.explorer and len(given):
            rows = given.reshape(-1, own.m, count + len(Headroom._fields) - 1).swapaxes(0, 1)
            found[name] = [Headroom(one[:, :count], *one[:, count:].T) for one in rows]
    return found


def heeded(
    site: Site,
    network: Network,
    traces: Mapping[str, Trace],
    headrooms: Mapping[str, list[Headroom]],
    is_free: bool = True,
) -> Steps[int]:
    """Tell the explorers their headrooms, and return the samples that the experiment should have in all.

    There is a tour only if the plant `is_free`, as a controller that runs would hold it back.
    """
    wanted, tours = [0.0], is_free and tour.tours(network)
    for name, (outputs, _, explorer) in traces.items():
        if explorer and explorer.failure:
            raise DhinfError(f"{name}: {explorer.failure}")
        if explorer and name in headrooms and explorer.tour:
            explorer.tour.heed(max(one.used.max() for one in headrooms[name]))
        elif explorer and name in headrooms:
            explorer.heed(headrooms[name], max(len(outputs) - WINDOW, 0))
            wanted += _samples_wanted(network.subsystems[name], explorer, headrooms[name], len(outputs))
            is_clear = min(one.clarity[: outputs.shape[1]].max() for one in headrooms[name]) > _SURE_OF_DIRECTION
            if tours and len(outputs) >= (tour.AT_HOME if is_clear else _SHORTEST):
                explorer.set_out(tour.toured_outputs(network, name), _whole(outputs))
    (length,) = yield from site.maximum([max(wanted)])
    return tour.SAMPLES if tours else int(np.clip(length, _SHORTEST, _LONGEST))


def _headrooms(network: Network, name: str, readings: Array, excitations: Array, amplitudes: Array) -> Array:
    """As (outputs, inputs, the fields of `Headroom`). An input whose excitation is stated has an amplitude of 0."""
    start, bands = _whole(readings)[0], np.array(network.subsystems[name].bands)
    widths = widths_of(bands[0], bands[1], start)
    if (is_toured := tour.toured_outputs(network, name)).any():  # so that what is learned is of one place
        middle, half = tour.lanes(bands, is_toured, start, 0)
        bands[:, is_toured] = (middle + np.outer([-3, 3], half))[:, is_toured]
    low, high = (bands - start) / widths
    outputs = ((readings[-WINDOW:] - start) / widths).T
    responses = fitted(outputs, excitations)

    # What the explorers have not caused may go on as it did of late.
    rest = (outputs - responses.parts[:, amplitudes > 0].sum(axis=1))[:, -_RECENT:]
    rest = rest[:, np.isfinite(rest).all(axis=0)]
    trend = np.polyfit(np.arange(rest.shape[1]), rest.T, 1)[0] * PERIOD
    least = low + _MARGIN - rest.min(axis=1) - trend.clip(max=0)
    most = high - _MARGIN - rest.max(axis=1) - trend.clip(min=0)
    overlap = np.maximum(least - most, 0) / 2

    steps = np.abs(responses.weights @ shapes()[:, :_RECENT].cumsum(axis=1)).max(axis=2)
    shares = (steps * amplitudes) ** _EVENNESS
    shares += 0.02 * shares.max(axis=1, keepdims=True) + 1e-300
    shares /= shares.sum(axis=1, keepdims=True)
    # An output that starts inside its band may have less room on one side.
    peaks = np.array([np.nanmin(outputs, axis=1), np.nanmax(outputs, axis=1)]) + np.outer([2, -2], responses.noise)
    used = (peaks / np.where((low < 0) & (high > 0), [low, high], [[-1], [1]])).max(axis=0)
    used[is_toured] *= len(readings) < tour.AT_HOME  # its lane has moved on
    clarity = responses.parts.std(axis=2) * np.sqrt(outputs.shape[1] / (1 + responses.freedom))
    bounds = shares * (least - overlap)[:, None], shares * (most + overlap)[:, None]
    return np.dstack(
        [responses.weights, *bounds, used[:, None] + 0 * shares, clarity / (responses.noise[:, None] + 1e-12)]
    )


def _whole(readings: Array) -> Array:
    return np.asarray(readings[np.isfinite(readings).all(axis=1)])


def _samples_wanted(subsystem: Subsystem, explorer: Explorer, headrooms: list[Headroom], samples: int) -> list[float]:
    """For each input. Raises `NoCertificate` for one that has no effect."""
    steps, at_most = explorer.amplitudes * explorer.units, explorer.amplitudes == explorer.largest
    for name, headroom, step, is_largest in zip(subsystem.keys.inputs, headrooms, steps, at_most, strict=True):
        if samples >= _LONG_ENOUGH and is_largest and headroom.clarity.max() < _NO_EFFECT:
            raise NoCertificate(
                f"{subsystem.structure.name}: {name} has no effect: steps of {step:.3g} have moved no "
                f"output beyond its noise in {samples} samples; check its topic and its driver"
            )
    return [samples * (_CLEAR_ENOUGH / (headroom.clarity.max() + 1e-9)) ** 2 for headroom in headrooms]


def advice_on_sample_time(subsystem: Subsystem, explorer: Explorer) -> list[str]:
    """What would suit the plant better, if the experiment's time scales show that."""
    if subsystem.keys.baseline or not len(explorer.time_scales):
        return []
    quickest, seconds = explorer.time_scales.min(), subsystem.structure.sample_time
    if quickest < _FEWEST_SAMPLES:
        return [f"it answers within one sample; a sample_time of {seconds / 10:.2g} s or less would suit it better"]
    if quickest > _MOST_SAMPLES:
        better = f"a sample_time of about {seconds * quickest / _GOOD_SAMPLES:.2g} s would suit it better"
        return [f"it takes {quickest:.0f} samples or more to answer; unless it integrates, {better}"]
    return []
