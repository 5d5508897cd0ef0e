"""A progress bar for files that take a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_WORTH_A_BAR = 4 << 20


@contextmanager
def reading(path: Path, size: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the number of bytes read so far."""
    if size < _WORTH_A_BAR:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        total=size, desc=f"reading {path.name}", unit="B", unit_scale=True, leave=False, delay=1, mininterval=0.5
    ) as bar:
        yield lambda done: bar.update(done - bar.n)
