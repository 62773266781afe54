"""The maxr command: errors are one message and a non-zero exit."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Any

from maxr._cli.arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a gene's name must not fail on a console that lacks its letters
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        with _messages(), _signals_as_interrupts():
            options = parser().parse_args(arguments)
            options.command(options)
    except KeyboardInterrupt as interrupt:
        print("maxr: interrupted.", file=sys.stderr)
        return 128 + (interrupt.args[0] if interrupt.args else signal.SIGINT)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"maxr: error: {str(error) or 'out of memory. Use fewer genes, or a simpler model.'}", file=sys.stderr)
        return 1
    return 0


@contextmanager
def _messages() -> Iterator[None]:
    logger, handler = logging.getLogger("maxr"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """A batch system's SIGTERM, or a closed terminal, then clears up as Ctrl-C does."""

    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    ours = [n for n in numbers if signal.getsignal(n) == signal.SIG_DFL and current_thread() is main_thread()]
    for number in ours:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"maxr: warning: {message}", file=sys.stderr)
