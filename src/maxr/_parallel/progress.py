"""The progress bar of long steps."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(show: bool | None, total: int, label: str, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields the function that advances it. By default it shows once a terminal or notebook has waited a second."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=" " + unit, delay=0 if show else 1, leave=bool(show)) as bar:
        yield bar.update
