"""The time and the memory that a solve will take, estimated from its sizes before it starts, and their caps."""

from typing import NamedTuple

from dhinf_ros._errors import SolverFailed
from dhinf_ros._solver.problem import MAX_BYTES, Batch

MAX_SECONDS = 4 * 3600

# The rates of one ordinary core. They are fixed, so that every machine accepts and refuses the same problems.
_ITERATIONS = 25
_SECONDS_PER_PRODUCT = 1e-10  # within a matrix product or a factorisation
_SECONDS_PER_ENTRY = 8e-9  # for building and moving one entry of Newton's matrix
_SECONDS_PER_BLOCK_ENTRY = 4e-7  # for a block's scaling and step lengths
_MATRICES_PER_BLOCK = 30


class Effort(NamedTuple):
    """Of one solve in one process. The time leaves out any wait for messages."""

    seconds: float
    bytes: float

    def plus(self, other: "Effort") -> "Effort":
        return Effort(self.seconds + other.seconds, self.bytes + other.bytes)

    @property
    def excessive(self) -> bool:
        return self.seconds > MAX_SECONDS or self.bytes > MAX_BYTES

    def check(self, separator: int) -> None:
        """Raise `SolverFailed` if it is over a cap. `separator` is the size of the largest one."""
        if self.excessive:
            cap = f"{MAX_BYTES >> 30} GiB" if self.bytes > MAX_BYTES else f"{MAX_SECONDS // 3600} hours"
            raise SolverFailed(
                f"message passing would need over {cap} for this network, with separators of {separator} variables "
                "or more; use fewer states or neighbours per subsystem, or solve it offline with --solver scs"
            )


def front_effort(size: int, eliminated: int, kept_whole: bool = True) -> Effort:
    """Of a front that is kept whole with its indices, or else is built when it is needed and leaves only its factor."""
    seconds = _SECONDS_PER_PRODUCT * eliminated * size**2 + _SECONDS_PER_ENTRY * size**2
    return Effort(_ITERATIONS * seconds, 24 * size**2 if kept_whole else 8 * eliminated * size + 2 * size**2)


def blocks_effort(batches: list[Batch]) -> Effort:
    """Of the inequalities themselves."""
    entries = sum(block.constant.size for batch in batches for block in batch.blocks)
    return Effort(_ITERATIONS * _SECONDS_PER_BLOCK_ENTRY * entries, 8 * _MATRICES_PER_BLOCK * entries)
