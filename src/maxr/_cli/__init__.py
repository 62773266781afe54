"""The maxr command: errors are one message and a non-zero exit."""

import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from maxr._cli.arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a gene's name must not fail on a console that lacks its letters
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    logger, handler = logging.getLogger("maxr"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.command(options)
    except KeyboardInterrupt:
        print("maxr: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"maxr: error: {str(error) or 'out of memory. Use fewer genes, or a simpler model.'}", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"maxr: warning: {message}", file=sys.stderr)
