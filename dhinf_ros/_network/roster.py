"""The names of a network file's subsystems, read quickly and whatever else is wrong with the file."""

from pathlib import Path

from dhinf_ros._errors import BadInput
from dhinf_ros._network.yaml_file import legible_keys, load_yaml

_KEY = "subsystems"


def subsystem_names(path: Path) -> list[str]:
    """Those in the file at `path`, in order. Of one that is not valid YAML, those that can still be made out.

    Raises:
        BadInput: No name can be read.
    """
    try:
        document = load_yaml(path)
    except BadInput:
        if names := legible_keys(path, _KEY):
            return names
        raise
    subsystems = document.get(_KEY) if isinstance(document, dict) else None
    if not subsystems or not isinstance(subsystems, dict):
        raise BadInput(f"{path}: {_KEY}: found no names, expected a mapping from each subsystem's name to its keys")
    return list(subsystems)
