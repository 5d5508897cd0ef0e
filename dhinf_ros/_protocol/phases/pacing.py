"""A node's part in the reviews of an experiment with `excitation: auto`."""

import math
from collections.abc import Callable
from functools import partial

from dhinf_ros._distributed.site import Site
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.core import NodeCore
from dhinf_ros._protocol.exploring.review import PERIOD, advice_on_sample_time, headrooms_of, heeded, lengths_of
from dhinf_ros._protocol.phases.experiment import Probe
from dhinf_ros._protocol.transport.task import InBackground, NodeSteps, Until


def explores(network: Network) -> bool:
    """Whether its experiments have reviews."""
    return any(own.explores for own in network.subsystems.values())


def most_samples(core: NodeCore, stated: int | None = None) -> int:
    """Those of an experiment, which may end earlier if it is open-ended."""
    return stated or (lengths_of(core.network)[1] if core.settings.open_ended else core.settings.samples)


def reviews(
    core: NodeCore,
    site: Site,
    network: Network,
    probe: Probe | None,
    samples: int,
    common_sample: Callable[[], NodeSteps] | None,
    resume: Callable[[], None] = lambda: None,
    is_free: bool = True,
) -> NodeSteps:
    """Until the experiment's end is near. A node that is not excited has no `probe`, and only passes news on.

    It has so many `samples`, but with a `common_sample` to agree on an end, it stops once it has enough.
    In lock-step the plant waits for each review, and `resume` lets it go on. `is_free` is as for `heeded`.
    """
    count = PERIOD
    while count <= samples:
        if probe:
            probe.pause_at = probe.window.start + count if core.settings.paced_by_nodes else math.inf
            resume()
            yield Until(partial(probe.has_noted, count))
        traces = {core.name: probe.trace(count)} if probe else {}
        headrooms = yield InBackground(headrooms_of(site, network, traces))
        wanted = yield from heeded(site, network, traces, headrooms, is_free)
        core.results.experiment = count, max(wanted, count) if common_sample else samples
        if common_sample and wanted <= count:
            end = core.drive.k if core.settings.paced_by_nodes else (yield from common_sample())
            if probe:
                probe.end_at(end)
            break
        # Reviews that take longer than their period skip ahead.
        (behind,) = yield from site.maximum([-probe.count if probe else -math.inf])
        count = max(count + PERIOD, -int(behind))
    if probe:
        probe.pause_at = math.inf
        resume()
        if explorer := probe.experiment.explorer:
            core.results.advice = advice_on_sample_time(network.subsystems[core.name], explorer)
