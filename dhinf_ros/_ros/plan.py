"""The process plan. `dhinf up` and the launch files start exactly this list."""

import importlib.util
import random
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

from dhinf_ros._controller.controller import check_belongs
from dhinf_ros._controller.file import load_controller
from dhinf_ros._design.searches import Alpha
from dhinf_ros._design.synthesis import request_for
from dhinf_ros._errors import BadInput, DhinfError
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.yaml_file import load_yaml
from dhinf_ros._protocol.design import check_premise
from dhinf_ros._protocol.mission import experiment_lacks
from dhinf_ros._protocol.settings import Mode, Settings
from dhinf_ros._ros.isolation import claim_domain, claim_folder, local_discovery
from dhinf_ros._ros.run import Run
from dhinf_ros._ros.wiring import check_wiring
from dhinf_ros._simulation.plant import load_plant
from dhinf_ros._simulation.simulator import Simulator

DEFAULT_SAMPLES = DEFAULT_STEPS = 200
MAX_PROCESSES = 100  # DDS has ports for about 120 processes in a domain
_DEFAULT_MOST_PROCESSES = 48


@dataclass(frozen=True)
class Options:
    """The flags of `dhinf up`, which are the launch files' arguments too."""

    network: str
    out: str
    plant: str | None = None
    logs: Sequence[str] = ()
    controller: str | None = None
    only: Sequence[str] = ()
    samples: int | None = None
    steps: int | None = None
    seed: int = 0
    method: str | None = None
    alpha: Alpha = None
    loss: float = 0.0
    realtime: bool = False
    analyze: bool = False
    processes: int | None = None
    domain: int | None = None
    namespace: str = ""
    use_sim_time: bool = False
    remap: Sequence[str] = ()
    quiet: bool = False


@dataclass(frozen=True)
class Process:
    """`role` is subsystems, plant, player or recorder. The run is over when the recorder ends."""

    role: str
    label: str
    command: list[str]


@dataclass(frozen=True)
class Plan:
    """`locks` hold the output folder and the domain for as long as the plan lives."""

    run: Run
    processes: list[Process]
    environment: dict[str, str]
    ros_arguments: list[str]
    locks: list[IO[str]] = field(repr=False)


def require_ros() -> None:
    for module in ("rclpy", "sensor_msgs", "diagnostic_msgs", "std_srvs"):
        if importlib.util.find_spec(module) is None:
            raise DhinfError(
                f"ROS 2 is needed, but {module} is not installed: source your ROS, or install the extra dhinf_ros[ros]"
            )


def make_plan(options: Options) -> Plan:
    """Check everything that can be checked, and only then touch the output folder."""
    run = _checked_run(options)
    ros_arguments = namespace_arguments(options.namespace)
    for rule in options.remap:
        if ":=" not in rule or rule.startswith("-"):
            raise BadInput(f"remap: found '{rule}', expected FROM:=TO")
        ros_arguments += ["-r", rule]
    ros_arguments += ["-p", "use_sim_time:=true"] * options.use_sim_time
    count = min(options.processes or _DEFAULT_MOST_PROCESSES, len(run.local))
    if not 0 < count <= MAX_PROCESSES:
        raise BadInput(f"processes: found {count}, expected 1 to {MAX_PROCESSES}")
    require_ros()
    locks = [claim_folder(run.out)]
    start = [sys.executable, "-m", "dhinf_ros._ros.main", str(run.save())]
    processes = [Process("recorder", "recorder", [*start, "recorder"])]
    for index in range(count):
        first, last = index * len(run.local) // count, (index + 1) * len(run.local) // count
        label = run.local[first] + f" to {run.local[last - 1]}" * (last > first + 1)
        processes.append(Process("subsystems", label, [*start, "subsystems", str(first), str(last)]))
    environment = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONUNBUFFERED"), "1")
    if options.domain is not None:
        environment["ROS_DOMAIN_ID"] = str(options.domain)
    if run.settings.mode != "hardware":
        role = "player" if run.logs else "plant"
        processes.append(Process(role, role, [*start, role]))
        environment |= local_discovery(run.out, len(processes))
        if options.domain is None:
            environment["ROS_DOMAIN_ID"] = str(claim_domain(locks))
    return Plan(run, processes, environment, ros_arguments, locks)


def namespace_arguments(namespace: str) -> list[str]:
    parts = [part for part in namespace.split("/") if part]
    if not all(part.isidentifier() and part.isascii() for part in parts):
        raise BadInput(f"namespace: found '{namespace}', expected names of letters, digits and underscores")
    return ["-r", "__ns:=/" + "/".join(parts)] if parts else []


def _mode(options: Options) -> Mode:
    if options.logs:
        return "playback"
    if not options.plant:
        return "hardware"
    return "realtime" if options.realtime else "lockstep"


def _checked_run(options: Options) -> Run:
    network = load_network(options.network)
    simulated = bool(options.plant or options.logs)
    if not options.analyze:
        request_for(network, options.method, options.alpha)
    for name in options.only:
        if name not in network.subsystems:
            raise BadInput(f"only: {unknown('subsystem', name, network.names)}")
    misfits = {"only": options.only, "use_sim_time": options.use_sim_time} if simulated else {"loss": options.loss}
    for flag in (flag for flag, given in misfits.items() if given):
        raise BadInput(
            f"{flag} is for "
            f"{'hardware, but this run has a plant or a log' if simulated else 'a simulation, with a plant'}"
        )
    for flag, value, low, high in [
        ("samples", options.samples, 1, 10**7),
        ("steps", options.steps, 1, 10**9),
        ("seed", options.seed, 0, 2**63),
        ("loss", options.loss, 0, 1),
        ("domain", options.domain, 0, 232),
    ]:
        if value is not None and not low <= value <= high:
            raise BadInput(f"{flag}: found {value}, expected a value from {low} to {high}")
    settings = Settings(
        mode=_mode(options),
        samples=options.samples or DEFAULT_SAMPLES,
        steps=options.steps or (DEFAULT_STEPS if simulated else None),
        seed=options.seed,
        method=options.method,
        alpha=options.alpha,
        loss=options.loss,
        analyze=options.analyze,
        nonce=random.SystemRandom().getrandbits(31) if simulated else 0,
    )
    if options.controller:
        controller = load_controller(options.controller)
        check_belongs(controller, network)
        for part in controller._parts.values():
            check_premise(part, network)
    plant = None
    if options.plant:
        Simulator(network, load_plant(options.plant, network.structures), options.seed)
        plant = load_yaml(Path(options.plant))
    elif options.logs:
        from dhinf_ros._logs.playback import playback

        tape = playback(network, options.logs)
        settings = replace(settings, samples=tape.samples, steps=min(tape.steps, options.steps or tape.steps))
    else:
        try:
            check_wiring(network)
            for name in () if options.controller else network.names:
                if lack := experiment_lacks(network, name):
                    raise BadInput(lack)
        except BadInput as error:
            raise BadInput(f"{options.network}: {error}. To simulate, give a plant file") from None
    out = Path(options.out).resolve()
    logs = [str(Path(log).resolve()) for log in options.logs]
    if any(Path(log).is_relative_to(out / "bag") or Path(log) == out for log in logs):
        raise BadInput(f"out: {out} holds the log to be played; choose another folder")
    local = [name for name in network.names if name in options.only or not options.only]
    return Run(
        network,
        settings,
        out,
        local,
        plant,
        options.controller and str(Path(options.controller).resolve()),
        logs,
        options.quiet,
    )
