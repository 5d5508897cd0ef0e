"""The process plan. `dhinf up` and the launch files start exactly this list.

Run as a program, this makes a launch's plan: a line of JSON in, and a line of JSON out.
The process then holds the plan's locks until its input closes. `remote_plan` is the other end.
"""

import json
import os
import random
import signal
import sys
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import IO

from dhinf_ros._controller.file.reading import read_controller
from dhinf_ros._controller.proof.belonging import check_belongs, check_may_run
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._errors import BadInput, DhinfError, listing
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.plant import load_plant
from dhinf_ros._network.validation import unknown
from dhinf_ros._network.yaml_file import load_yaml
from dhinf_ros._protocol.exploring.roaming import roaming_samples
from dhinf_ros._protocol.phases.experiment import experiment_lacks
from dhinf_ros._protocol.phases.pacing import explores
from dhinf_ros._protocol.settings import Mode, Settings
from dhinf_ros._ros.command_messages import check_commands
from dhinf_ros._ros.launch.isolation import claim_domain, isolated
from dhinf_ros._ros.launch.options import (
    DEFAULT_BAG_LIMIT,
    DEFAULT_SAMPLES,
    DEFAULT_STEPS,
    Options,
    check_value,
    options_from,
)
from dhinf_ros._ros.launch.parameters import with_parameter_file
from dhinf_ros._ros.launch.remote_plan import Process
from dhinf_ros._ros.launch.ros_setup import namespace_arguments, require_ros
from dhinf_ros._ros.record.folder import SUMMARY, claim_folder
from dhinf_ros._ros.run import Run
from dhinf_ros._ros.wiring import check_wiring, sharing_a_process
from dhinf_ros._simulation.simulator import Scenario, Simulator, runs_unbroken

MAX_PROCESSES = 100  # DDS has ports for about 120 processes in a domain
_DEFAULT_MOST_PROCESSES = 48
_SET_TO_ONE = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONUNBUFFERED")


@dataclass(frozen=True)
class ProcessPlan:
    """`environment` is the whole environment of each process.

    `locks` hold the output folder and the domain for as long as the plan lives.
    """

    run: Run
    processes: list[Process]
    environment: dict[str, str] = field(repr=False)
    ros_arguments: list[str]
    locks: list[IO[str]] = field(repr=False)

    @property
    def fatal_deaths(self) -> int:
        """How many processes other than the recorder must end for the run to be over.

        On hardware the remaining nodes go safe by themselves, and a dead one may be started again.
        """
        return len(self.processes) - 1 if self.run.settings.on_hardware else 1

    def is_simulated_to_the_end(self) -> bool:
        """Whether the recorder has all that it needs of a run with no hardware, and only writes its report."""
        return not self.run.settings.on_hardware and (self.run.out / SUMMARY).exists()


def make_plan(options: Options) -> ProcessPlan:
    """Check everything that can be checked, and only then touch the output folder."""
    network = load_network(options.network)
    for name in options.only:
        if name not in network.subsystems:
            raise BadInput(f"only: {unknown('subsystem', name, network.names)}")
    options, network = with_parameter_file(options, network)
    run = _checked_run(options, network)
    ros_arguments = _ros_arguments(options)
    groups = _together(run)
    run = replace(run, local=[name for group in groups for name in group])
    count = min(options.processes or _DEFAULT_MOST_PROCESSES, len(groups))
    if not 0 < count <= MAX_PROCESSES:
        raise BadInput(f"processes: found {count}, expected 1 to {MAX_PROCESSES}")
    require_ros()
    if run.settings.on_hardware:
        check_commands(network)
    locks = [claim_folder(run.out)]
    processes = _processes(run, groups, count)
    environment = os.environ | dict.fromkeys(_SET_TO_ONE, "1")
    if options.simulated:
        environment = isolated(environment, run.out, len(processes))
    if options.domain is not None:
        environment["ROS_DOMAIN_ID"] = str(options.domain)
    elif options.simulated:
        environment["ROS_DOMAIN_ID"] = str(claim_domain(locks))
    return ProcessPlan(run, processes, environment, ros_arguments, locks)


def _ros_arguments(options: Options) -> list[str]:
    arguments = namespace_arguments(options.namespace)
    for rule in options.remap:
        if ":=" not in rule or rule.startswith("-"):
            raise BadInput(f"remap: found '{rule}', expected FROM:=TO")
        arguments += ["-r", rule]
    if options.use_sim_time:
        arguments += ["-p", "use_sim_time:=true"]
    return arguments


def _together(run: Run) -> list[list[str]]:
    """This machine's subsystems, in groups that must share a process."""
    if not run.settings.on_hardware:
        return [[name] for name in run.local]
    local = set(run.local)
    groups = [group for group in sharing_a_process(run.network) if local.intersection(group)]
    for group in (group for group in groups if not local.issuperset(group)):
        raise BadInput(f"only: {listing(group)} command one topic together, so they must run on one machine")
    return groups


def _processes(run: Run, groups: list[list[str]], hosts: int) -> list[Process]:
    start = [sys.executable, "-m", "dhinf_ros._ros.main", str(run.save())]
    processes = [Process("recorder", "recorder", [*start, "recorder"])]
    for index in range(hosts):
        first, last = (sum(map(len, groups[: place * len(groups) // hosts])) for place in (index, index + 1))
        label = run.local[first] if last == first + 1 else f"{run.local[first]} to {run.local[last - 1]}"
        processes.append(Process("subsystems", label, [*start, "subsystems", str(first), str(last)]))
    if not run.settings.on_hardware:
        role = "player" if run.logs else "plant"
        processes.append(Process(role, role, [*start, role]))
    return processes


def _mode(options: Options) -> Mode:
    if options.logs:
        return "playback"
    if not options.plant:
        return "hardware"
    return "realtime" if options.realtime else "lockstep"


def _checked_settings(options: Options, network: Network) -> Settings:
    for option in fields(options):
        check_value(option.name, getattr(options, option.name))
    if not options.analyze:
        request_for(network, options.method, options.alpha)
    for flag in ("only", "use_sim_time"):
        if options.simulated and getattr(options, flag):
            raise BadInput(f"{flag} is for hardware, but this run has a plant or a log")
    if options.loss and not options.simulated:
        raise BadInput("loss is for a simulation, with a plant")
    return Settings(
        mode=_mode(options),
        samples=options.samples or roaming_samples(network) or DEFAULT_SAMPLES,
        open_ended=explores(network) and not (options.samples or options.logs),
        steps=options.steps or (DEFAULT_STEPS if options.simulated else None),
        seed=options.seed or 0,
        method=options.method,
        alpha=options.alpha,
        loss=options.loss or 0.0,
        analyze=bool(options.analyze),
        nonce=random.SystemRandom().getrandbits(31) if options.simulated else 0,
    )


def _check_hardware(options: Options, network: Network) -> None:
    try:
        check_wiring(network)
        for name in () if options.controller else network.names:
            if lack := experiment_lacks(network, name):
                raise BadInput(lack)
    except BadInput as error:
        raise BadInput(f"{options.network}: {error}. To simulate, give a plant file") from None


def _checked_run(options: Options, network: Network) -> Run:
    settings = _checked_settings(options, network)
    if options.controller:
        check = check_belongs if settings.on_hardware else check_may_run  # an operator may yet accept it
        check(read_controller(Path(options.controller))[0], network)
    plant = None
    set_points = {}
    if options.plant:
        true_plant = load_plant(options.plant, network.structures)
        Simulator(network, true_plant, settings.seed)
        set_points = Scenario(network, true_plant).set_points
        settings = replace(settings, unbroken=runs_unbroken(true_plant) or network.sensed is not network)
        plant = load_yaml(Path(options.plant))
    elif options.logs:
        from dhinf_ros._logs.playback import playback

        tape = playback(network, options.logs)
        settings = replace(settings, samples=tape.samples, steps=min(tape.steps, options.steps or tape.steps))
    else:
        _check_hardware(options, network)
    out = Path(options.out).resolve()
    logs = [str(Path(log).resolve()) for log in options.logs]
    if any(Path(log).is_relative_to(out / "bag") or Path(log) == out for log in logs):
        raise BadInput(f"out: {out} holds the log to be played; choose another folder")
    return Run(
        network,
        settings,
        out,
        local=[name for name in network.names if name in options.only or not options.only],
        plant=plant,
        controller=options.controller and str(Path(options.controller).resolve()),
        logs=logs,
        set_points=set_points,
        quiet=options.quiet,
        verbose=options.verbose,
        storage=options.storage or "sqlite3",
        bag_limit=options.bag_limit or DEFAULT_BAG_LIMIT,
    )


def main() -> None:
    """Answer one request."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the locks must outlast the nodes, which a Ctrl-C ends
    request = json.loads(sys.stdin.readline())
    try:
        plan = make_plan(options_from(request["texts"], request["defaults"]))
    except DhinfError as error:
        print(json.dumps({"error": str(error), "code": error.exit_code}))
        return
    answer = {
        "processes": [asdict(process) for process in plan.processes],
        "environment": plan.environment,
        "ros_arguments": plan.ros_arguments,
        "fatal_deaths": plan.fatal_deaths,
    }
    print(json.dumps(answer), flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
