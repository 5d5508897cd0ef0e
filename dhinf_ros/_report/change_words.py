"""What a change of the network did to its controller, in plain words."""

from dhinf_ros._controller.controller import Controller
from dhinf_ros._design.incremental_offline import recorded_names
from dhinf_ros._errors import listing


def change_in_words(controller: Controller) -> list[str]:
    """Nothing for a controller that had no predecessor."""
    if reason := controller._solve.get("full_design_because"):
        return [f"Kept no Theta, and designed the whole network from the log, because {reason}."]
    if isinstance(experiments := controller._solve.get("experiments"), int):
        data = f"pooled with those of {experiments - 1} earlier one(s)" if experiments > 1 else "and no earlier data"
        return [f"Designed again from the data of an experiment under control, {data}."]
    relearned, solved = (recorded_names(controller, key) for key in ("relearned", "solved"))
    if relearned is None or solved is None:
        return []
    kept = controller.kept
    lines = [f"Kept the Theta of {len(kept)} of {len(controller.subsystems)} subsystems" + _after_colon(kept)]
    if solved:
        data = f"with new data of {listing(relearned)}" if relearned else "with no new data"
        lines.append(f"Solved again for {listing(solved)}, {data}.")
    lines.append(f"Before the change gamma was {controller._solve['change'].get('gamma_before')}.")
    if len(relearned) < len(controller.subsystems):
        lines.append("Assumed: every subsystem with no new data is still as it was in its earlier log.")
    if controller.richer_gain is not None and solved and len(relearned) < len(controller.subsystems):
        lines.append("In the test on a richer model, those were taken at the centre of their sets.")
    return lines


def _after_colon(names: list[str]) -> str:
    return f": {listing(names, 30)}." if names else "."
