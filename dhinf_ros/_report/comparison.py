"""A simulated run beside the same run with no control: the same experiment, the same noise and the same loads."""

from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.angles import unwrapped
from dhinf_ros._network.course import TIME, is_trajectory
from dhinf_ros._network.plant import Plant
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._report import figures
from dhinf_ros._simulation.simulator import Scenario, Simulator

_LEAD_IN = 0.25  # of the time under control, shown before it
_STYLES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class Comparison:
    """`uncontrolled` has a row for each sample of the run from 0 on, and `start` is the first under control."""

    run: RecordedRun
    scenario: Scenario
    start: int
    end: int
    uncontrolled: dict[str, Array]


def compare(run: RecordedRun, plant: Plant, epoch: int) -> Comparison:
    """Simulate again with the recorded inputs until this epoch's control starts, and the operating point from then."""
    network = run.network
    rows = {name: run.recording.rows(name) for name in network.names}
    controlled = np.concatenate([own.during("controlling", epoch).sample for own in rows.values()])
    start = int(controlled.min())
    end = int(controlled.max()) + 1
    simulator = Simulator(network, plant, run.settings.seed)
    inputs = np.tile(simulator.u0, (end, 1))
    for name, own in rows.items():
        # The plant keeps the last command through a sample that has no row.
        newest = np.searchsorted(own.sample, np.arange(start), side="right") - 1
        commanded = np.flatnonzero(newest >= 0)
        inputs[commanded, simulator.us[name]] = own.signals(network.structures[name].inputs)[newest[commanded]]
    scenario = Scenario(network, plant)
    states = np.full((end, len(simulator.x)), np.nan)
    for k, u in enumerate(inputs):
        states[k] = simulator.sensed
        simulator.load = scenario.load_after(k - start)
        try:
            simulator.step(u)
        except DhinfError:  # an unstable plant runs away with no control, and its line ends there
            break
    return Comparison(run, scenario, start, end, {name: states[:, simulator.xs[name]] for name in network.names})


def figure_of(comparison: Comparison, names: list[str]) -> Figure:
    """For each of these subsystems, its measured states and its inputs from shortly before control."""
    run = comparison.run
    start = comparison.start
    sample_time = run.network.sample_time
    samples = np.arange(max(0, start - round(_LEAD_IN * (comparison.end - start))), comparison.end)
    time = (samples - start) * sample_time
    figure = figures.new_figure(10, 0.9 + 1.9 * len(names))
    grid = figure.subplots(len(names), 2, sharex=True, squeeze=False)
    for (state_axes, input_axes), name in zip(grid, names, strict=True):
        own = run.network.structures[name]
        rows = run.recording.rows(name)
        shown = (rows.sample >= samples[0]) & (rows.sample < comparison.end)
        row_time = (rows.sample[shown] - start) * sample_time
        for state, style in zip(own.measured_states, _STYLES, strict=False):
            uncontrolled = comparison.uncontrolled[name][samples, own.states.index(state)]
            state_axes.plot(time, uncontrolled, style, color=figures.GREY, label="with no control")
            controlled = rows.signals([state])[shown]
            state_axes.plot(row_time, controlled, style, color=figures.BLUE, label="controlled")
            set_point = _set_point(comparison, name, state, samples - start)
            if state in run.network.subsystems[name].free_angles:
                set_point = unwrapped(set_point, near=float(np.nanmedian(controlled)))
            state_axes.step(time, set_point, where="post", color=figures.GREEN, linewidth=0.8, label="set point")
            figures.draw_band(state_axes, run.network.subsystems[name], state, figures.GREEN)
        for signal, style in zip(own.inputs, _STYLES, strict=False):
            resting = run.network.subsystems[name].stated_point((signal,)).item()
            input_axes.plot([0, time[-1]], [resting, resting], style, color=figures.GREY)
            input_axes.step(row_time, rows.signals([signal])[shown], style, where="post", color=figures.BLUE)
        for axes, signals in ((state_axes, own.measured_states), (input_axes, own.inputs)):
            axes.set_title(f"{figures.short(name)}: {', '.join(map(figures.short, signals[:4]))}", loc="left")
            axes.axvspan(time[0], 0, color=figures.PHASE_COLOURS["collecting"], linewidth=0, label="before control")
            for step, _ in comparison.scenario.loads[name]:
                if step < comparison.end - start:
                    axes.axvline(step * sample_time, color=figures.RED, linewidth=0.8, label="the load changes")
    for axes in grid[-1]:
        axes.set_xlabel("seconds of control")
    legend: dict[str, Artist] = {}
    for axes in grid[:, 0]:
        handles, labels = axes.get_legend_handles_labels()
        legend |= zip(labels, handles, strict=True)
    figure.legend(legend.values(), list(legend), loc="outside upper center", ncols=len(legend))
    return figure


def _set_point(comparison: Comparison, name: str, state: str, steps: Array) -> Array:
    run = comparison.run
    assert run.controller is not None
    subsystem = run.network.subsystems[name]
    point = run.controller.parts[name].point[subsystem.structure.states.index(state)]
    values = np.where(steps >= 0, subsystem.keys.set_point.get(state, point), np.nan)
    for step, changed in comparison.scenario.set_points[name]:
        if state in changed and is_trajectory(changed):
            seconds = (steps[steps >= step] - step) * run.network.sample_time
            values[steps >= step] = np.interp(seconds, changed[TIME], changed[state])
        elif state in changed:
            values[steps >= step] = changed[state]
    return values
