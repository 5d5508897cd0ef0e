"""A run's output folder: one run at a time, and nothing of an earlier one is lost."""

import fcntl
import filecmp
import itertools
import shutil
from pathlib import Path
from typing import IO

from dhinf_ros._errors import BadInput

CONTROLLER = "controller.json"
SUMMARY = "summary.json"
_OUTPUTS = ("bag", SUMMARY, "report.html", "run.json")


def try_lock(path: Path) -> IO[str] | None:
    """A lock that holds while the returned file is open, or None if another process has it."""
    lock = path.open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        return None
    return lock


def claim_folder(out: Path) -> IO[str]:
    """An earlier run's outputs move to earlier/N. Its controller.json stays until a new one is certified."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        if (lock := try_lock(out / ".lock")) is None:
            raise BadInput(f"out: another run is writing to {out}; give each run a folder of its own")
        archive_outputs(out)
    except OSError as error:
        raise BadInput(f"out: {out} cannot be used as a folder ({error.strerror})") from None
    return lock


def archive_outputs(out: Path) -> Path | None:
    """Move a run's files to a new folder under earlier/, with a copy of its controller. Return that folder."""
    if not (present := [out / name for name in _OUTPUTS if (out / name).exists()]):
        return None
    archive = _new_archive(out)
    for path in present:
        path.rename(archive / path.name)
    if (out / CONTROLLER).is_file():
        shutil.copy(out / CONTROLLER, archive)
    return archive


def archive_controller(out: Path) -> Path | None:
    """Before controller.json is replaced, see that earlier/ has a copy. Return the copy, if one had to be made."""
    present = out / CONTROLLER
    try:
        copies = out.glob(f"earlier/*/{CONTROLLER}")
        if not present.is_file() or any(filecmp.cmp(present, copy, shallow=False) for copy in copies):
            return None
        return Path(shutil.copy(present, _new_archive(out)))
    except OSError as error:
        raise BadInput(f"{present} cannot be kept under earlier/ ({error.strerror}), so it is not replaced") from None


def _new_archive(out: Path) -> Path:
    candidates = (out / "earlier" / str(number) for number in itertools.count(1))
    archive = next(folder for folder in candidates if not folder.exists())
    archive.mkdir(parents=True)
    return archive
