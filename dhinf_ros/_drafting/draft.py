"""From an inventory and the channels' roles to the keys of a network file, and their text as YAML."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dhinf_ros._arrays import Array
from dhinf_ros._drafting.channels import Channel, Inventory, Role
from dhinf_ros._drafting.couplings import couplings
from dhinf_ros._drafting.grouping import Group, controlled_of, groups_of
from dhinf_ros._drafting.ordinary_day import helpful_signals, switching_of
from dhinf_ros._drafting.stops import Stop, stop_of, stops_in_words
from dhinf_ros._drafting.vehicles import wheelbase_of
from dhinf_ros._errors import BadInput, listing, printable
from dhinf_ros._identification.screening.record import flaws_in_words, without
from dhinf_ros._identification.screening.screen import wrong_cells_of
from dhinf_ros._logs.reading import read_with_account
from dhinf_ros._logs.tables.headings import split_unit
from dhinf_ros._logs.time.resampling import JITTER, RATE_TOLERANCE, finite
from dhinf_ros._logs.time.stored_points import is_irregular
from dhinf_ros._network.angles import turn_jumps
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.schema import HOLD, LogKeys
from dhinf_ros._network.vehicles import KINDS

_SHORT = 0.05  # of the steps between a signal's points
_MARK = "# Drafted by `dhinf init`, checksum {:08x}.\n"
_ADVICE = '# Check each line that is marked "guess". The network file\'s page in the manual describes all keys.\n'


@dataclass(frozen=True)
class DraftKey:
    """A key's value, which may be a mapping of further entries, and what to say beside it."""

    value: Any
    remark: str = ""


Entries = dict[str, DraftKey]


def document_of(entries: Entries) -> dict[str, Any]:
    """The values alone, as `load_network` takes them."""
    return {key: document_of(one.value) if _is_nested(one) else one.value for key, one in entries.items()}


def text_of(entries: Entries) -> str:
    """The commented network file. Its first line shows whether it has been edited since."""
    body = _ADVICE + "".join(f"{line}\n" for line in _lines(entries, ""))
    return _MARK.format(zlib.crc32(body.encode())) + body


def is_unedited(text: str) -> bool:
    """Whether `text` is just as `text_of` gave it."""
    first, _, body = text.partition("\n")
    return first + "\n" == _MARK.format(zlib.crc32(body.encode()))


def _is_nested(entry: DraftKey) -> bool:
    return isinstance(entry.value, dict) and any(isinstance(item, DraftKey) for item in entry.value.values())


def _lines(entries: Entries, indent: str) -> Iterator[str]:
    for key, entry in entries.items():
        line = f"{indent}{_inline(key)}:"
        if not _is_nested(entry):
            line += f" {_inline(entry.value)}"
        yield f"{line:<40}  # {printable(entry.remark)}" if entry.remark else line
        if _is_nested(entry):
            yield from _lines(entry.value, indent + "  ")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)}: {_inline(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float):
        return np.format_float_positional(value + 0.0, trim="-")  # YAML 1.1 takes 1e-05 for text
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    listed = yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=not style, width=1 << 30
    )
    return listed.strip()[1:-1]


@dataclass(frozen=True)
class Stated:
    """What the user has said, and which is therefore no guess: patterns for the roles, and settings."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    sample_time: float | None
    log: LogKeys


@dataclass(frozen=True)
class NetworkDraft:
    """The `text` of a network file, the `network` in it, how it reads the logs, and warnings."""

    text: str
    network: Network
    account: list[str]
    notes: list[str]


def drafted(paths: Sequence[Path], inventory: Inventory, roles: dict[Channel, Role], stated: Stated) -> NetworkDraft:
    """Draft the network file, and read the logs at `paths` through it to find the neighbours."""
    _require_roles(inventory, roles)
    groups = groups_of(roles)
    subsystems = {group.name: DraftKey(_subsystem(group, stated), f"guess: {group.basis}") for group in groups}
    entries = {
        "sample_time": _sample_time(inventory, roles, stated),
        "tuning": DraftKey("auto", "weights, integral action and margin are chosen from the data"),
    }
    log_keys = {key: DraftKey(value, f"guess: {why}") for key, (value, why) in inventory.log_keys.items()}
    log_keys |= {key: DraftKey(value) for key, value in stated.log.model_dump(exclude_unset=True).items()}
    if log_keys:
        entries["log"] = DraftKey(log_keys)
    entries["subsystems"] = DraftKey(subsystems)

    uncoupled = load_network(document_of(entries))
    log, account = read_with_account(uncoupled, paths)
    flaws = [flaw for name in uncoupled.names for flaw in wrong_cells_of(uncoupled, log, name)]
    log = without(log, flaws)
    stops = {}
    for group in (group for group in groups if not group.vehicle):
        names = group.names
        channels = {names[channel]: channel for channel in group.outputs + group.inputs}
        logged = {signal: log.of([(group.name, signal)])[0] for signal in channels}
        # A wrong cell must not widen an actuator's limits.
        inputs = {names[channel]: channel.known for channel in group.inputs}
        for signal in inputs.keys() & {flaw.signal for flaw in flaws if flaw.subsystem == group.name}:
            inputs[signal] = finite(logged[signal])
        own = subsystems[group.name].value
        sources = {key: own.pop(key) for key in ("columns", "topics") if key in own}
        stop = stops[group.name] = stop_of(uncoupled.subsystems[group.name], channels, logged)
        own |= _pairing(own, stop) | _ranges(inputs, channels, stop) | _safe_input(list(inputs), stop) | sources
        own |= _relays({signal: logged[signal] for signal in inputs}, uncoupled.sample_time)
        own |= _experiment(own, {names[one]: finite(logged[names[one]]) for one in group.outputs})
    # Vehicles that travel together move alike, though none moves another.
    for name, shares in couplings(uncoupled, log).items() if sum(not group.vehicle for group in groups) > 1 else ():
        subsystems[name].value["neighbors"] = _neighbors(shares)
    idle = [channel for channel, role in roles.items() if role is Role.INPUT and not channel.varies]
    notes = [f"{channel.label} stays at {channel.known[0]:g}, so this log cannot show its effect" for channel in idle]
    for name in uncoupled.names:
        own_flaws = [flaw for flaw in flaws if flaw.subsystem == name]
        notes += [f"{name}: {line}" for line in flaws_in_words(own_flaws, name, uncoupled.sample_time)]
    coupled = load_network(document_of(entries))
    for name in (name for name, own in coupled.subsystems.items() if own.keys.exogenous and not own.vehicle):
        if helpful := helpful_signals(coupled, log, name):
            subsystems[name].value["feedforward"] = DraftKey(helpful, "guess: their effect predicts unseen data")
    network = load_network(document_of(entries))
    on_a_stop, warnings = stops_in_words(network, stops)
    return NetworkDraft(text_of(entries), network, [*account, on_a_stop], log.notes + notes + warnings)


def _require_roles(inventory: Inventory, roles: dict[Channel, Role]) -> None:
    for role in (Role.OUTPUT, Role.INPUT):
        if role not in roles.values():
            complaint = f"found no signal that looks like an {role.value}; name the {role.value}s with --{role.value}s"
            if empty := [name for name, why in inventory.unusable.items() if why == "is empty"]:
                complaint += f", or record again: there is no message on {listing(empty)}"
            raise BadInput(complaint)


def _sample_time(inventory: Inventory, roles: dict[Channel, Role], stated: Stated) -> DraftKey:
    if stated.sample_time is not None:
        return DraftKey(stated.sample_time, "seconds")
    if not inventory.timed:
        return DraftKey(1.0, "guess: the log has no times; put the seconds between two rows here")
    outputs = [channel for channel, role in roles.items() if role is Role.OUTPUT]
    if once := [channel.label for channel in outputs if not channel.period > 0]:
        raise BadInput(f"{listing(once)} has no two values at different times")
    if irregular := [channel for channel in outputs if is_irregular(channel.series)]:
        # Its points are closest where it moves fastest, and that is about the pace at which it was read.
        shortest = max(float(np.quantile(np.diff(channel.series.time), _SHORT)) for channel in irregular)
        period = max([shortest, *(channel.period for channel in outputs if channel not in irregular)])
        return DraftKey(_round_number(period), f"guess: {irregular[0].label} has points {shortest:.4g} s apart or more")
    period = max(channel.period for channel in outputs)
    inputs = [channel for channel, role in roles.items() if role is Role.INPUT]
    # A command that is sent only when it changes has no rate.
    paces = [channel.period for channel in inputs if channel.series.periodic and channel.period > 0]
    pace = min(paces, default=0.0)
    caveat = ", if the time column counts seconds" if inventory.unit_assumed else ""
    if pace < (1 + JITTER) * period or pace > 100 * period:
        return DraftKey(_round_number(period), f"guess: the slowest output comes every {period:.4g} s{caveat}")
    multiple = period * round(pace / period)
    best = multiple if abs(multiple / pace - 1) < RATE_TOLERANCE else pace
    return DraftKey(_round_number(best), f"guess: the inputs come every {pace:.4g} s{caveat}")


def _round_number(value: float) -> float:
    """The number of the fewest digits within half a per cent, or whole hours."""
    if value > 3000 and abs(3600 * round(value / 3600) / value - 1) < 0.005:
        return 3600.0 * round(value / 3600)
    roundings = (float(f"{value:.{digits}g}") for digits in (1, 2, 3))
    return next((rounded for rounded in roundings if abs(rounded / value - 1) < 0.005), value)


def _subsystem(group: Group, stated: Stated) -> Entries:
    names = group.names
    by_name = "guess: from the names and values; {} settles it"
    input_remark = "" if stated.inputs or not group.inputs else by_name.format("--inputs")
    if group.input_basis:
        input_remark = f"guess: {group.input_basis}"
    output_remark = "" if stated.outputs else by_name.format("--outputs")
    entries = {
        "outputs": DraftKey([names[one] for one in group.outputs], output_remark),
        "inputs": DraftKey([names[one] for one in group.inputs], input_remark),
    }
    if group.vehicle:
        entries["vehicle"] = DraftKey(group.vehicle.kind, "guess: from the fields of its command that move")
        if KINDS[group.vehicle.kind].has_wheelbase:
            if not (wheelbase := wheelbase_of(group.vehicle)) > 0:
                raise BadInput(f"{group.name} does not turn as it is steered; record it while it drives through bends")
            entries["wheelbase"] = DraftKey(float(f"{wheelbase:.3g}"), "guess: it fits the log's bends")
    elif 0 < len(group.inputs) < len(group.outputs):
        remark = "guess: the inputs move these most; the others are only measured"
        entries["controlled"] = DraftKey([names[one] for one in controlled_of(group)], remark)
    if group.exogenous:
        entries["exogenous"] = DraftKey([names[one] for one in group.exogenous], "guess: logged, but not controlled")
    if angles := [names[one] for one in group.outputs if len(turn_jumps(one.known))]:
        entries["angles"] = DraftKey(angles, "guess: it jumps by a whole turn in the log")
    if headings := {name: one.heading for one, name in names.items() if not _is_found_as(one, group.name, name)}:
        entries["columns"] = DraftKey(headings)
    sources = {name: one.source for one, name in names.items() if one.source}
    if topics := {name: DraftKey({"topic": one.topic, "field": one.field}) for name, one in sources.items()}:
        entries["topics"] = DraftKey(topics)
    if group.vehicle:
        # It may have been driven one way only. It must be able to stand, and to turn both ways.
        tops = {names[one]: float(f"{np.abs(one.known).max():.3g}") for one in group.inputs}
        limits = {name: [-top, top] for name, top in tops.items()}
        entries["limits"] = DraftKey(limits, "guess: the top speeds in the log, both ways")
        entries["safe_input"] = DraftKey(dict.fromkeys(tops, 0.0), "it stands still on a stop")
    return entries


def _is_found_as(channel: Channel, subsystem: str, name: str) -> bool:
    """Whether the signal needs no entry under `columns`."""
    if channel.heading is None:
        return True
    plain, bracketed = split_unit(channel.heading)
    names_a_joint = bool(bracketed) and bracketed.strip("'") == channel.owner
    return plain in (name, f"{subsystem}/{name}") and not names_a_joint


def _pairing(own: Entries, stop: Stop) -> Entries:
    """The outputs in the order that pairs each held input with its follower."""
    entries = {"outputs": DraftKey(stop.outputs, own["outputs"].remark)}
    if stop.followers and stop.controlled != stop.outputs:
        entries["controlled"] = DraftKey(stop.controlled, "guess: one for each input, in their order, as `hold` needs")
    return entries


def _ranges(inputs: dict[str, Array], channels: dict[str, Channel], stop: Stop) -> Entries:
    """Limits, and an operating point for each input whose range leaves out the default of 0, or that is left open."""
    limits, points = {}, {}
    for name, values in inputs.items():
        if not len(values):
            continue
        low, high = float(values.min()), float(values.max())
        varies = channels[name].varies and low < high
        decimals = 3 - int(np.floor(np.log10(high - low if varies else abs(high) or 1)))
        mean = round(float(values.mean()), decimals)
        if varies:
            low, high = _inward(low, decimals, +1), _inward(high, decimals, -1)
            mean = min(max(mean, low), high)
            limits[name] = [min(low, 0.0), max(high, 0.0)] if stop.safe.get(name) == 0 else [low, high]
        if name not in stop.safe:
            # Hardware asks for a safe input only where the operating point is not 0.
            points[name] = mean or round((1 if high > 0 else -1) * 10.0**-decimals, decimals)
        elif not low <= 0 <= high:
            points[name] = mean
    entries = {
        "limits": DraftKey(limits, "guess: the range in the log; put the actuator's own limits here"),
        "operating_point": DraftKey(points, "guess: the mean in the log"),
    }
    return {key: entry for key, entry in entries.items() if entry.value}


def _relays(inputs: dict[str, Array], sample_time: float) -> Entries:
    relays = {name: keys for name, values in inputs.items() if (keys := switching_of(values, sample_time))}
    remark = "guess: it only switches in the log, and never sooner than this; put the relay's own least times here"
    return {"switching": DraftKey(relays, remark)} if relays else {}


def _safe_input(inputs: list[str], stop: Stop) -> Entries:
    remarks = []
    if left_open := [name for name in inputs if name not in stop.safe]:
        remarks.append(f"open: hardware needs what a stop is to send to {listing(left_open)}, a number or {HOLD}")
    if stop.safe:
        remarks.append("guess: this is sent on a stop; put here what makes the plant safe")
    remarks += [f"{output} follows {name}" for name, output in stop.followers.items()]
    return {"safe_input": DraftKey(stop.safe, "; ".join(remarks))} if inputs else {}


def _experiment(own: Entries, outputs: dict[str, Array]) -> Entries:
    """For a subsystem on topics, where the nodes may run one. A log's table gets none, as a band acts under control."""
    limited = own["limits"].value if "limits" in own else {}
    if "topics" not in own or not limited or set(limited) != set(own["inputs"].value):
        return {}
    angles, bands = own["angles"].value if "angles" in own else (), {}
    for name, values in outputs.items():
        if name not in angles and len(values) and (width := float(np.ptp(values))):
            decimals = 1 - int(np.floor(np.log10(width)))
            edges = values.min() - width / 2, values.max() + width / 2
            bands[name] = [round(float(edge), decimals) for edge in edges]
    if not bands:
        return {}
    remark = "guess: twice the range in the log; experiments and the controller keep to it"
    return {"keep_within": DraftKey(bands, remark), "excitation": DraftKey("auto", "it finds its size within the band")}


def _inward(limit: float, decimals: int, direction: int) -> float:
    """Round a limit, but never to a value that the log has not seen the actuator reach."""
    rounded = round(limit, decimals)
    return rounded if direction * (rounded - limit) >= 0 else round(rounded + direction * 10.0**-decimals, decimals)


def _neighbors(shares: dict[str, float]) -> DraftKey:
    if not shares:
        return DraftKey([], "guess: none shows here; an edge named at its other end holds too")
    names = sorted(shares, key=shares.__getitem__, reverse=True)
    explained = ", ".join(f"{shares[name]:.0%}" for name in names)
    return DraftKey(names, f"guess: they explain {explained} of the error in predicting an output")
