"""The figures that show a controller before it runs, on the fitted model and on samples of its set."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dhinf_ros._arrays import Array
from dhinf_ros._controller.loops.whole_model import WholeModel
from dhinf_ros._data.transitions import Log, transitions
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._report.figures import BLUE, GREEN, GREY, RED, log_scale, new_figure, short
from dhinf_ros._report.preview import Preview

_SAMPLES = 6
_FAINT: dict[str, Any] = {"alpha": 0.25, "linewidth": 0.7}
_FITTED_SHARE = 0.75
_MOST_POINTS = 600
AHEAD = 20
"""The samples over which a held-out prediction runs on its own."""


def _models(preview: Preview) -> list[tuple[WholeModel, dict[str, Any]]]:
    """Samples of the set in a faint line, and then the best fit."""
    rng = np.random.default_rng(0)
    sampled = [(preview.loop.model(rng), _FAINT) for _ in range(_SAMPLES)]
    return [*sampled, (preview.model, {})]


def steps(preview: Preview) -> Figure:
    figure, name, own = new_figure(10, 4.2), preview.name, preview.own
    grid, samples = figure.subplots(2, 2, sharex="col"), min(2 * len(preview.set_point_step.x[name]), _MOST_POINTS)
    neighbor = next((other for other in own.neighbors if other in preview.loop.parts), None)
    cases = [("set-point step", preview.state, preview.step_size), ("load on the input", None, preview.load_size)]
    for (top, bottom), (title, state, size) in zip(grid.T, cases, strict=True):
        for model, style in _models(preview):
            response = preview.loop.step(model, name, state, size, samples)
            time = own.sample_time * np.arange(len(response.x[name]))
            for member, colour in ((neighbor, GREEN), (name, BLUE)):
                if member is not None:
                    index = preview.state if member == name else 0
                    top.plot(
                        time,
                        response.x[member][:, index],
                        color=colour,
                        label=None if style else f" {short(member)}",
                        **style,
                    )
                    bottom.plot(time, response.u[member][:, :1], color=colour, drawstyle="steps-post", **style)
        top.axhline(0 if state is None else size, color=GREY, linestyle="--", linewidth=0.8)
        top.set(title=f"{title} of {size:g}", ylabel=short(own.states[preview.state]))
        bottom.set(xlabel="time (s)", ylabel=short(own.inputs[0]))
    grid[0, 0].legend()
    return figure


def sensitivity(preview: Preview) -> Figure:
    figure = new_figure(4.8, 3.4)
    axes = figure.subplots()
    for model, style in _models(preview):
        if margins := preview.loop.margins(model):
            axes.plot(margins.angles / (2 * np.pi * preview.own.sample_time), margins.curve, color=BLUE, **style)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    log_scale(axes, "x")
    axes.set(xlabel="frequency (Hz)", ylabel="sensitivity at the inputs", ylim=(0, None))
    return figure


def held_out(preview: Preview, log: Log) -> Figure | None:
    """Fit the same structure to the first part of the log, and predict the rest. None if that part is too short."""
    network, name, structures = preview.network, preview.name, preview.controller._structures
    cut = int(_FITTED_SHARE * log.values.shape[1])
    first = Log(log.signals, log.values[:, :cut], log.links[: cut - 1])
    try:
        test = fit_subsystem(network, name, transitions(network, first, name, structures)).noise_test
    except (NoCertificate, ValueError):
        return None
    data = transitions(network, log, name, structures)
    chosen = np.flatnonzero(data.rows >= cut)[:_MOST_POINTS]
    if test is None or len(chosen) < 2:
        return None
    regressors = np.ones((len(test.models.H), len(chosen)))
    regressors[: len(test.origin)] = np.vstack([data.Z, data.exogenous])[:, chosen] - test.origin[:, None]
    logged, time = data.following[:, chosen], preview.own.sample_time * (data.rows[chosen] + 1)
    figure, rng = new_figure(4.8, 3.4), np.random.default_rng(0)
    axes = figure.subplots()
    axes.plot(time, logged[preview.state], ".", color=GREY, markersize=3, label="logged")
    sampled = [(test.models.sample(rng), _FAINT) for _ in range(3)]
    for M, style in [*sampled, (test.models.center, {"label": "predicted"})]:
        errors = M @ regressors + test.origin[: len(M), None] - logged
        axes.plot(time, (logged + _running_on(preview, M, errors, data.age[chosen]))[preview.state], color=RED, **style)
    axes.set(xlabel="time in the log (s)", ylabel=f"{short(name)}: {short(preview.own.states[preview.state])}")
    axes.legend()
    return figure


def _running_on(preview: Preview, M: Array, errors: Array, age: Array) -> Array:
    """The errors of a prediction that feeds on its own outputs, and starts afresh every `AHEAD` samples."""
    own, regressor = preview.own, preview.controller._parts[preview.name].regressor
    bank, total = own.memory.bank, np.empty_like(errors)
    on_memory = M[:, regressor.memory[own.name]][:, : own.n * bank.order]
    for k in range(errors.shape[1]):
        if k % AHEAD == 0 or not age[k]:
            x, memory = np.zeros(own.n), np.zeros((own.n, bank.order))
        total[:, k] = errors[:, k] + M[:, regressor.x[own.name]] @ x + on_memory @ memory.ravel()
        memory = memory @ bank.A.T + np.outer(x, bank.B)
        x = total[:, k]
    return total
