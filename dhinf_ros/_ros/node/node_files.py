"""What a node on hardware keeps in nodes/, so that it can go on after a restart: its design and its set point."""

import json
from typing import Any

from dhinf_ros._controller.runtime.reference.goal import Goal, checked_move
from dhinf_ros._files import write_text
from dhinf_ros._network.naming import token
from dhinf_ros._protocol.design import NodeDesign
from dhinf_ros._ros.run import Run


class NodeFiles:
    """`deployed` is the digest of the controller file that the run was given, if any."""

    def __init__(self, run: Run, name: str, deployed: str | None) -> None:
        self._network = run.network
        self._name = name
        self._origin = [run.settings.fingerprint(run.network), deployed]
        self._design_file = run.out / "nodes" / f"{token(name)}.json"
        self._set_point_file = self._design_file.with_suffix(".set_point.json")

    def save_design(self, document: dict[str, Any]) -> None:
        """Raises `BadInput` if it cannot be written."""
        write_text(self._design_file, json.dumps({"origin": self._origin, "design": document}))

    def has_design(self) -> bool:
        """Whether an earlier start had a controller, of use or not."""
        return self._design_file.exists()

    def saved_design(self) -> NodeDesign | None:
        """The design of an earlier start with this file and these options. It is checked again before it is armed."""
        try:
            saved = json.loads(self._design_file.read_text(encoding="utf-8"))
            if saved["origin"] == self._origin:
                return NodeDesign.from_document(saved["design"], self._network, self._name)
        except (OSError, ValueError, KeyError, TypeError):
            pass
        return None

    def save_goal(self, goal: Goal) -> None:
        """Keep what outlives a stop. Raises `BadInput` if it cannot be written."""
        saved = {"network": self._network.fingerprint, "set_point": goal.lasting(), "transient": sorted(goal.transient)}
        write_text(self._set_point_file, json.dumps(saved))

    def restore(self, goal: Goal) -> None:
        """Give a new goal what an earlier start left. Raises `ValueError`, with the reason, for unusable set points."""
        subsystem = self._network.subsystems[self._name]
        if self.has_design():
            goal.expire()
        if not self._set_point_file.exists():
            return
        try:
            saved = json.loads(self._set_point_file.read_text(encoding="utf-8"))
            values = {state: float(value) for state, value in saved["set_point"].items()}
            same_network = saved["network"] == self._network.fingerprint
            goal.transient.update(set(saved.get("transient", ())).intersection(subsystem.sensed.keys.states))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{self._set_point_file} is damaged") from None
        goal.expire()
        if not same_network:
            raise ValueError("the network file has changed since")
        goal.change(checked_move(subsystem, values), 0)
        goal.expire()  # earlier releases stored a vehicle's goal too
