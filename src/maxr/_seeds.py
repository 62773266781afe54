"""Seeds for random steps."""

from typing import Any

import numpy as np


def seed_of(rng: Any) -> int:
    """A Generator gives one number, so that the history can hold the seed that repeats the step."""
    if isinstance(rng, np.random.Generator) or rng is None:
        return int(np.random.default_rng(rng).integers(2**53))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer) or rng < 0:
        raise ValueError(f"rng is {rng!r}. Give a whole number of at least 0, or a numpy Generator.")
    return int(rng)
