"""All that a replay finds: as keys for a program, as sentences, and as an error."""

from dataclasses import dataclass, field
from typing import Any

from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.proof.belonging import check_belongs
from dhinf_ros._controller.proof.checks import verify_controller
from dhinf_ros._design.advice import with_advice
from dhinf_ros._design.offline import design_from_log
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._design.validation.on_log import verify_on_log
from dhinf_ros._errors import DhinfError, NoCertificate, at_most, listing
from dhinf_ros._logs.bags.gaps import spans_of
from dhinf_ros._replay.control import SAME, control_findings
from dhinf_ros._replay.incidents import Alarm, Fault, alarms_of, faults_of
from dhinf_ros._replay.lacks import control_lacks, experiment_lacks
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._replay.statuses import Status

_MOST_CLAUSES = 4


@dataclass
class Findings:
    """`result` is what --json prints, and `facts` are the sentences. `ending` is the one on a last fault."""

    result: dict[str, Any]
    facts: list[str] = field(default_factory=list)
    errors: list[DhinfError] = field(default_factory=list)
    ending: str = ""

    @property
    def failure(self) -> DhinfError | None:
        """One error that tells of all. A certificate that does not hold comes first, and gives the exit code."""
        if not self.errors:
            return None
        errors = sorted(self.errors, key=lambda error: -error.exit_code)
        kind = NoCertificate if isinstance(errors[0], NoCertificate) else DhinfError
        return kind("; also, ".join(map(str, errors)))


def findings_of(run: RecordedRun, statuses: list[Status]) -> Findings:
    """Check the run's newest controller against its rows and its nodes' `statuses`."""
    controller = run.controller
    alarms, faults = alarms_of(run, statuses), faults_of(statuses)
    found = Findings(
        {
            "gamma": controller and controller.claim.gamma,
            "gamma_lossy": controller and controller.claim.gamma_lossy,
            "verified_on_log": False,
            "alarms": [alarm._asdict() for alarm in alarms],
            "faults": [fault._asdict() for fault in faults],
            "lacks": [],
            "dropped": spans_of(run.recording.gaps),
            "steps": 0,
        }
    )
    _tell_incidents(found, alarms, faults)
    if controller:
        lacks = experiment_lacks(run, controller, statuses)
        _verify(found, run, controller, log_is_whole=not lacks)
        lacks += control_lacks(run, controller, statuses)
        _rerun(found, run, controller, is_whole=not lacks, had_alarm=bool(alarms))
        if controller.verdict.premise_refuted:
            found.facts.append(
                "The controller is approximate. `dhinf check` on the bag says what would help to certify one."
            )
    else:
        lacks = ["the nodes were under control, but their controller is absent"] * bool(run.epochs("controlling"))
        found.facts.append("The bag holds no controller.")
        if not (lacks or run.settings.analyze) and any(fault.code == NoCertificate.exit_code for fault in faults):
            _explain_refusal(found, run)
    if lacks:
        found.result["lacks"] = lacks
        found.errors.append(DhinfError(f"the bag is not whole: {_joined(lacks)}"))
    return found


def _joined(clauses: list[str]) -> str:
    return "; ".join(at_most(_MOST_CLAUSES, clauses))


def _tell_incidents(found: Findings, alarms: list[Alarm], faults: list[Fault]) -> None:
    for alarm in alarms:
        if not alarm.voids:
            found.facts.append(f"An earlier controller had an alarm at {alarm.subsystem}: {alarm.cause}.")
    for fault in faults:
        found.facts.append(f"The run {'ended in' if fault.ended else 'had'} a fault: {fault.cause}.")
        if fault.ended:
            found.ending = found.facts[-1]
    if voiding := [f"{alarm.subsystem}: {alarm.cause}" for alarm in alarms if alarm.voids]:
        ended = any(fault.ended and fault.code == NoCertificate.exit_code for fault in faults)
        course = "ended in" if ended else "had"
        found.errors.append(
            NoCertificate(f"the run {course} an alarm, so the certificate is void ({_joined(voiding)})")
        )


def _verify(found: Findings, run: RecordedRun, controller: NetworkController, log_is_whole: bool) -> None:
    """As `dhinf verify` does. A log that lacks samples says nothing about the certificate, so it is not used."""
    network, log = run.network, run.experiment() if log_is_whole else None
    try:
        verify_controller(controller)
        check_belongs(controller, network, rebuilt=network.names if log else ())
        if log:
            verify_on_log(controller, network, log, network.names)
    except NoCertificate as error:
        found.errors.append(error)
        return
    found.result["verified_on_log"] = log is not None
    if log:
        scope = "the sets rebuilt from the recorded experiment"
    elif run.switch_epoch is not None:
        scope = "the stored sets only, as this controller took over from another under control"
    elif log_is_whole:
        scope = "the stored sets only, as the bag does not hold its experiment"
    else:
        scope = "the stored sets only, as the bag lacks samples of its experiment"
    found.facts.append(f"Verified: every node's inequality holds for {scope}.")


def _rerun(found: Findings, run: RecordedRun, controller: NetworkController, is_whole: bool, had_alarm: bool) -> None:
    result = found.result
    result |= control_findings(run, controller)
    if not result["steps"]:
        return
    if rerun := result["steps_rerun"]:
        found.facts.append(
            f"Theta run on {rerun} recorded measurements gives the recorded outputs to {result['input_error']:.1g} "
            f"(relative). The applied input was another in {result['inputs_altered']} node samples (limits, "
            "switch-on or lateness)."
        )
    if left := result["steps"] - rerun:
        cause = "they border on a gap, or " * bool(run.recording.gaps) + "the bag lacks rows of some nodes"
        found.facts.append(f"Theta could not be checked on {left} sample(s), as {cause}.")
    if is_whole and not result["input_error"] < SAME:  # with rows absent, it cannot
        found.errors.append(DhinfError("Theta does not reproduce the recorded inputs"))
    broken, untested = result["noise_assumption_broken"], result["noise_assumption_untested"]
    if broken:
        cause = f"the closed-loop data of {listing(broken)} contradict the noise assumption"
        found.errors.append(NoCertificate(f"{cause}, so the certificate is void"))
    elif len(untested) < len(run.network.names) and not had_alarm:  # the monitor tests more than this does
        caveat = ", apart from lasting errors, which this test takes for loads" * run.network.estimated
        found.facts.append(f"The closed-loop data agree with the noise assumption{caveat}.")
    if untested:
        found.facts.append(f"The noise assumption could not be tested for {listing(untested)}.")


def _explain_refusal(found: Findings, run: RecordedRun) -> None:
    """What would help shows only in a search, as `dhinf check` makes one."""
    if (log := run.experiment()) is None:
        return
    network, settings = run.network, run.settings
    request = request_for(network, settings.method, settings.alpha)
    try:
        controller = design_from_log(network, log, request, point_from_log=settings.point_from_log)
    except NoCertificate as error:
        found.errors.append(with_advice(error, network, log, request))
    else:
        kind = "an approximate" if controller.verdict.premise_refuted else "a certified"
        found.facts.append(f"The experiment gives {kind} controller. `dhinf check` on the bag says more.")
