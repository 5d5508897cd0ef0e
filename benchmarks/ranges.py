"""Nonlinear plants over their whole range: schedules beside a scheduled PI, their certificates, and their cost."""

import importlib
import itertools
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import dhinf_ros as dh
from benchmarks.drawn_schedules import Varying, is_stable_on, share_of_gamma
from benchmarks.memory import ABSENT, SHARED, reference_judge
from benchmarks.plants import swinging_arm, unlogged
from benchmarks.processes import pi, trial
from benchmarks.processes.catalog import PROCESSES, Process
from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._identification.screening.subsystem import SubsystemScreen
from dhinf_ros._simulation import examples

_SEEDS = range(3)
_NETWORKS = 2000
_TOURED = 3000  # samples


def is_scheduled(controller: dh.Controller) -> bool:
    return any(part.schedule for part in controller._record.parts.values())


def ranges(folder: Path) -> Iterator[str]:
    """The reference plants on three seeds. Each figure is over that of a PI that is scheduled on the true plant."""
    if not SHARED.exists():
        yield ABSENT
        return
    reference_judge()
    tool: Any = importlib.import_module("ranges")
    for name, make in tool.PLANTS.items():
        plant = make()
        for seed in _SEEDS:
            found = tool.compare(plant, seed, folder / name)
            mean = np.exp(np.log(found.get("loads", np.inf)).mean())
            yield f"{name}, seed {seed}: {tool.shown(found)}  geometric mean {mean:.2f}"


def arm_over_its_workspace(_: Path) -> Iterator[str]:
    """The error in mrad, beside that of a PID with the unloaded arm's exact gravity."""
    for seed in _SEEDS:
        log, began = swinging_arm.logged(seed), time.process_time()
        controller = dh.synthesize(swinging_arm.network(), log)
        seconds = time.process_time() - began
        for payload in (0.0, 2.0):
            ours, theirs = swinging_arm.errors(controller, payload)
            yield f"seed {seed}, {payload:g} kg: {1e3 * ours:.1f}, the PID {1e3 * theirs:.1f}; {seconds:.0f} s"


def toured(process: Process, seed: int) -> tuple[Array, Array]:
    """As `trial.experiment`, while a slow PI takes the set points a little beyond the far step and back."""
    rng, (advance, y), count = np.random.default_rng(seed), process.start(), len(process.loops)
    way = np.interp(np.linspace(0, 1, _TOURED), [0, 0.05, 0.45, 0.55, 0.95], [0, 0, 1.1, 1.1, -0.1])
    targets = y[:count] + np.outer(way, np.broadcast_to(process.scenarios["far"][0].offsets, count))
    signs = (-1) ** (rng.random((_TOURED, count)) < 1 / process.hold).cumsum(axis=0)
    gains, times = pi.settings(process)
    law, readings, inputs = pi.pi_law(process, 0.6 * gains, times), [], []
    for target, excitation in zip(targets, signs * process.each("amplitude"), strict=True):
        readings.append(y + process.noise * rng.standard_normal(len(y)))
        inputs.append((law(readings[-1], target) + excitation).clip(process.each("low"), process.each("high")))
        y = advance(inputs[-1], False)
    return np.array(readings), np.array(inputs)


def far_steps(_: Path) -> Iterator[str]:
    """The error over the PI's, from a log of that range."""
    for name, seed in itertools.product(("series", "tanks", "alltanks"), _SEEDS):
        process = PROCESSES[name]()
        keys = trial.network_of(process)
        try:
            controller = trial.designed(process, keys, *toured(process, seed))
        except dh.NoCertificate:
            yield f"{name}, seed {seed}: refused"
            continue
        laws = trial.law_of(process, controller.runner(keys)), pi.pi_law(process, *pi.settings(process))
        ours, theirs = (trial.run(process, law, process.scenarios["far"], seed).error for law in laws)
        yield f"{name}, seed {seed}: {ours / theirs:.2f}, {'scheduled' if is_scheduled(controller) else 'fixed'}"


def schedule_outcome(seed: int) -> tuple[str, float]:
    """What came of one random network, and the largest gain that was found in its sets, over gamma.

    One in three is designed as a large network is, with scales on its edges.
    """
    plant, rng = Varying.drawn(seed), np.random.default_rng(seed)
    try:
        with mock.patch.object(_thresholds, "LARGEST_GROUP", _thresholds.LARGEST_GROUP if seed % 3 else 0):
            controller = dh.synthesize(plant.network(), plant.log(seed))
    except dh.NoCertificate:
        return "refused", 0.0
    share = share_of_gamma(controller, rng) if is_scheduled(controller) else 0.0
    kind = "scheduled" if is_scheduled(controller) else "fixed"
    if share >= 1:
        return "FALSE CERTIFICATE", share
    return kind if is_stable_on(plant, controller, rng) else f"{kind}, but UNSTABLE on the true plant", share


def soundness_of_schedules(_: Path) -> Iterator[str]:
    outcomes, shares = zip(*map(schedule_outcome, range(_NETWORKS)), strict=True)
    yield from (f"{outcome}: {count}" for outcome, count in Counter(outcomes).items())
    yield f"the largest gain over gamma: {max(shares):.2f}"


def linear_logs(_: Path) -> Iterator[str]:
    """How often a variation is found where there is none, and what the search for one costs."""
    find, found, logs = SubsystemScreen.find_variation, set(), 0
    looking = designing = 0.0

    def timed(screen: SubsystemScreen) -> Any:
        nonlocal looking
        began = time.process_time()
        variation = find(screen)
        looking += time.process_time() - began
        found.update([logs] * bool(variation))
        return variation

    with mock.patch.object(SubsystemScreen, "find_variation", timed):
        for family, seed in itertools.product(unlogged.FAMILIES, range(20)):
            case = unlogged.case(family, seed)
            log, began = case.log(2000, seed), time.process_time()
            with suppress(dh.NoCertificate):
                dh.synthesize(case.network, log)
            designing += time.process_time() - began
            logs += 1
    yield f"a variation in {len(found)} of {logs} logs; looking adds {looking / (designing - looking):.0%}"


def scheduled_lines(_: Path) -> Iterator[str]:
    """The design's processor time for the neutralisation example."""
    for size in (10, 40):
        network, plant = examples.neutralisation(size)
        log = dh.simulate(network, plant)
        began = time.process_time()
        controller = dh.synthesize(network, log)
        kind = "scheduled" if is_scheduled(controller) else "fixed"
        yield f"{size} tanks: {kind}, gamma {controller.gamma:.3g}, {time.process_time() - began:.0f} s"


JOBS = [ranges, arm_over_its_workspace, far_steps, soundness_of_schedules, linear_logs, scheduled_lines]
