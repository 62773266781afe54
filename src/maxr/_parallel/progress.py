"""The progress bar of long steps."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(show: bool | None, total: int, label: str, unit: str) -> Iterator[Callable[[float], object]]:
    """Yields the function that advances it. By default it shows once a terminal or notebook has waited a second.

    Where nobody watches, a step that will take over a minute says so in one line.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if show is None else show):
        yield _Forecast(total, label) if show is None else lambda amount: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=" " + unit, delay=0 if show else 1, leave=bool(show)) as bar:
        yield _whole_steps(bar)


def _whole_steps(bar: Any) -> Callable[[float], object]:
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done
        done += amount
        bar.update(round(done) - bar.n)

    return advance


class _Forecast:
    """The clock starts at the first result, which has waited for the compiler."""

    def __init__(self, total: float, label: str) -> None:
        self._left, self._label, self._done, self._start, self._said = total, label, 0.0, None, False

    def __call__(self, amount: float) -> None:
        self._left -= amount
        if self._start is None:
            self._start = time.monotonic()  # type: ignore[assignment]
            return
        self._done += amount
        elapsed = time.monotonic() - self._start
        to_come = elapsed * self._left / self._done
        if not self._said and elapsed > 3 and elapsed + to_come > 60:
            self._said = True
            print(f"maxr: {self._label} will take about {to_come / 60:.1f} more minutes.", file=sys.stderr)
