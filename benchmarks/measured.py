"""Measured logs that others published, through `dhinf init` and `dhinf synthesize` with no edit to the draft.

The design sees the first two thirds of each log, and the rest judges it. docs/comparisons.md says where the files are
from. Put them in one folder, and name that in the variable MEASURED_LOGS.
"""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat, savemat

import dhinf_ros as dh
from benchmarks.held_out import judged
from benchmarks.tools import DHINF, timed
from dhinf_ros._controller.assessment import assessment_of
from dhinf_ros._controller.file.reading import read_controller

_SEEN = 2 / 3
_NO_OFFSET = 1e-3


class Measured(NamedTuple):
    """A `file`, and the patterns that `dhinf init` asked for or guessed wrongly."""

    file: str
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


def _matrix(name: str, inputs: str = "", outputs: str = "") -> Measured:
    """A MATLAB matrix with no headings. The arguments are ranges of its columns, from 0."""
    return Measured(f"{name}.mat", *((f"{name}[[][{span}]]",) * bool(span) for span in (inputs, outputs)))


LOGS = {
    "thermal kit": Measured("Thermal_prbs_open_exp.csv"),
    "motor": Measured("DCmotor_prbs_open_exp.csv"),
    "test building": Measured("armadillo_data_H2.csv", ("P_hea",)),
    "positioning drive": Measured("DATA_EMPS.mat", ("vir",), ("qm",)),
    "cascaded tanks": Measured("dataBenchmark.csv", ("uEst",), ("yEst",)),
    "buck converter": Measured("buck_id.csv"),
    "gas furnace": Measured("gas-furnace.csv"),
    "two heaters": Measured("tclab_random_steps_3s.csv"),
    "house in 2019": Measured("2019.csv"),
    "house in 2023": Measured("2023.csv"),
    "hair dryer": Measured("dryer.dat"),
    "ball and beam": Measured("ballbeam.dat", ("column1",)),
    "CD player's arm": Measured("CD_player_arm.dat", ("column[12]",)),
    "flexible arm": Measured("robot_arm.dat", ("column1",)),
    "heating system": _matrix("heating", outputs="2"),
    "heat exchanger": _matrix("exchanger", "1"),
    "wall": Measured("thermic_res_wall.dat", ("column1",), ("column3",)),
    "wing": Measured("flutter.dat", ("column1",)),
    "glass furnace": _matrix("glassfurnace", "1-3"),
    "industrial dryer": _matrix("dryer2", "1-3"),
    "evaporator": _matrix("evaporator", "0-2"),
    "winding machine": _matrix("winding", "0-4"),
    "power plant": _matrix("powplant", "1-5", "6-8"),
}


def split(path: Path, folder: Path) -> tuple[Path, Path]:
    """The part that the design sees and the rest, each in the file's own format."""
    seen, unseen = folder / f"seen{path.suffix}", folder / f"unseen{path.suffix}"
    if path.suffix == ".mat":
        arrays = {name: array for name, array in loadmat(path).items() if isinstance(array, np.ndarray)}
        cut = int(_SEEN * max(map(len, arrays.values())))
        for part, rows in ((seen, slice(cut)), (unseen, slice(cut, None))):
            savemat(part, {name: array[rows] if len(array) > cut else array for name, array in arrays.items()})
    elif path.name == "dataBenchmark.csv":  # its authors recorded a second run for this
        seen.write_bytes(text := path.read_bytes())
        unseen.write_bytes(text.replace(b'"uEst","uVal","yEst","yVal"', b'"uVal","uEst","yVal","yEst"'))
    else:
        lines = path.read_bytes().splitlines(keepends=True)
        cut = int(_SEEN * len(lines))
        header = lines[:1] * (path.suffix == ".csv")
        seen.write_bytes(b"".join(lines[:cut]))
        unseen.write_bytes(b"".join(header + lines[cut:]))
    return seen, unseen


def outcome(path: Path, case: Measured, folder: Path) -> str:
    """What a user gets for the log at `path`, and how the rest of that log judges it."""
    seen, unseen = split(path, folder)
    network_file, controller_file = folder / "network.yaml", folder / "controller.json"
    flags = [f"--inputs={one}" for one in case.inputs] + [f"--outputs={one}" for one in case.outputs]
    try:
        seconds = timed([*DHINF, "init", seen, "--out", network_file, *flags]).processor
    except subprocess.CalledProcessError:
        return "no draft"
    design = timed([*DHINF, "synthesize", network_file, seen, "--out", controller_file], check=False)
    took = f"{seconds + design.processor:.0f} s"
    if not controller_file.exists():
        return f"refused in {took}"
    controller, _ = read_controller(controller_file)
    network = dh.load_network(network_file)
    radius, offset = judged(network, controller, dh.read_log(network, unseen))
    verdict = "approximate" if controller.verdict.premise_refuted else "certified"
    held = "no steady error" if offset < _NO_OFFSET else f"an OFFSET of {offset:.2g}"
    found = f"stable, {held}" if radius < 1 else f"UNSTABLE with a pole at {radius:.4f}"
    return f"{verdict}, {assessment_of(controller).grade}, in {took}; {found}"


def published_logs(folder: Path) -> Iterator[str]:
    """A line for each log."""
    source = Path(os.environ.get("MEASURED_LOGS", "."))
    for name, case in LOGS.items():
        (own := folder / name).mkdir()
        path = source / case.file
        yield f"{name}: {outcome(path, case, own) if path.exists() else f'skipped, as there is no {path}'}"


JOBS = [published_logs]
