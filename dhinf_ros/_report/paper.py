"""The paper's two examples, over several seeds, as tables and figures."""

import json
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from tqdm import tqdm

from dhinf_ros._api.functions import analyze, simulate, synthesize, synthesize_from_model
from dhinf_ros._controller.loops.closed_loop import gains
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import NoCertificate, SolverFailed
from dhinf_ros._files import write_text
from dhinf_ros._logs.reading import log_from_arrays
from dhinf_ros._report.figures import STYLE, log_scale, new_figure
from dhinf_ros._report.words import aligned
from dhinf_ros._simulation import examples
from dhinf_ros._simulation.simulator import in_ball

SAMPLES = 50
ANALYSIS_SIGMAS = np.linspace(0.04, 0.25, 11).round(3).tolist()
SYNTHESIS_SIGMAS = [0.05, 0.1, 0.15, 0.2, 0.3, 0.4]
Results = dict[str, dict[float, list[float]]]
"""Gamma by column, noise level and seed. Infinite where there is no certificate, NaN where the solver failed."""


def _per_sample(network: dict[str, Any]) -> dict[str, Any]:
    return network | {"noise": network["noise"] | {"model": "per_sample"}}


def example_one_log(sigma: float, seed: int) -> Log:
    rng = np.random.default_rng(seed)
    x, u = np.zeros((SAMPLES + 1, 3)), rng.standard_normal((SAMPLES, 3))
    for k, w in enumerate(in_ball(rng, SAMPLES, 3, sigma)):
        x[k + 1] = examples.THREE_A @ x[k] + u[k] + w
    return log_from_arrays(examples.three(sigma)[0], x, u)


def true_norm() -> float:
    system = np.block([[examples.THREE_A, np.eye(3)], [np.eye(3), np.zeros((3, 3))]])
    return float(gains(system, 3, np.linspace(0, np.pi, 200)).max())


def _example_one(sigma: float, seed: int) -> dict[str, Callable[[], Any]]:
    network, log = examples.three(sigma)[0], example_one_log(sigma, seed)
    return {
        "lumped": lambda: analyze(network, log, lumped=True),
        "structured": lambda: analyze(network, log),
        "structured, per_sample": lambda: analyze(_per_sample(network), log),
    }


def _example_two(sigma: float, seed: int) -> dict[str, Callable[[], Any]]:
    network, plant = examples.ring(25, sigma, seed)
    log = simulate(network, plant, samples=SAMPLES, seed=seed)
    return {
        "model-based": lambda: synthesize_from_model(network, plant),
        "paper, alpha 1": lambda: synthesize(network, log, method="elimination", alpha=1.0),
        "paper, best alpha": lambda: synthesize(network, log, method="elimination", alpha="common"),
        "one-hop": lambda: synthesize(network, log),
        "one-hop, per_sample": lambda: synthesize(_per_sample(network), log),
    }


def _results(
    jobs: Callable[[float, int], dict[str, Callable[[], Any]]], sigmas: list[float], seeds: int, title: str
) -> Results:
    results: Results = {}
    for sigma, seed in tqdm(list(product(sigmas, range(seeds))), title, leave=False, disable=None):
        for column, job in jobs(sigma, seed).items():
            try:
                gamma = job().gamma
            except NoCertificate:
                gamma = np.inf
            except SolverFailed:
                gamma = np.nan
            results.setdefault(column, {}).setdefault(sigma, []).append(gamma)
    return results


def _spread(gammas: list[float]) -> list[float]:
    """Least, median and greatest, with a missing certificate counted as infinite."""
    values = np.where(np.isnan(gammas), np.inf, gammas)
    return [values.min(), np.median(values), values.max()]


def _table(results: Results) -> str:
    def cell(gammas: list[float]) -> str:
        low, median, high = ("none" if np.isinf(value) else f"{value:.3f}" for value in _spread(gammas))
        text = "none" if low == "none" else f"{median} ({low} to {high})"
        return f"{text} (solver failed)" if np.isnan(gammas).any() else text

    sigmas = next(iter(results.values()))
    cells = [[f"{sigma:g}", *(cell(column[sigma]) for column in results.values())] for sigma in sigmas]
    headings, *rows = aligned([["sigma", *results], *cells])
    rule = ["-" * len(heading) for heading in headings]
    return "\n".join("| " + " | ".join(row) + " |" for row in (headings, rule, *rows))


def _draw(results: Results, title: str, norm: float | None, path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        figure = new_figure(5.6, 3.9)
        axes = figure.subplots()
        spreads = {label: np.array(list(map(_spread, column.values()))).T for label, column in results.items()}
        top = 1.2 * max(median for _, medians, _ in spreads.values() for median in medians if median < 30)
        for label, (low, median, high) in spreads.items():
            sigmas = list(results[label])
            (line,) = axes.plot(sigmas, np.where(np.isinf(median), np.nan, median), "o-", markersize=3, label=label)
            band = np.minimum([low, high], 2 * top)
            axes.fill_between(sigmas, *band, color=line.get_color(), alpha=0.15, linewidth=0)
        if norm:
            axes.axhline(norm, color="black", linestyle="--", label=f"true norm {norm:.4f}")
        axes.set(
            xlabel="noise level sigma",
            ylabel="gamma: median and range over seeds",
            title=title,
            ylim=(0.95 * (norm or 1), top),
        )
        log_scale(axes, "y")
        axes.legend(loc="upper left", frameon=True)
        figure.savefig(path, dpi=130)


def reproduce(out: Path, seeds: int) -> Iterator[str]:
    """Write example1.png, example2.png and their numbers, and yield the text to print."""
    stored = {}
    for name, title, jobs, sigmas, norm in (
        ("example1", "Example 1: bound on the H-infinity norm", _example_one, ANALYSIS_SIGMAS, true_norm()),
        ("example2", "Example 2: ring of 25, certified gamma", _example_two, SYNTHESIS_SIGMAS, None),
    ):
        results = _results(jobs, sigmas, seeds, name)
        stored[name] = {
            label: {
                sigma: [gamma if np.isfinite(gamma) else None for gamma in gammas] for sigma, gammas in column.items()
            }
            for label, column in results.items()
        }
        write_text(out / "results.json", json.dumps(stored, indent=1))
        _draw(results, title, norm, out / f"{name}.png")
        known = f" The true norm is {norm:.4f}." if norm else ""
        yield (
            f"{title}.{known} Median (least to greatest) over seeds 0 to {seeds - 1}, {SAMPLES} "
            f"samples.\n\n{_table(results)}\n"
        )
    yield f"Wrote example1.png, example2.png and results.json to {out}"
