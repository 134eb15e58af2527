"""What a converging sequence has yet to change by, if its steps fall geometrically."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.records import Array


class Tail(NamedTuple):
    size: float  # the sum of all further steps
    fall: float  # from one step to the next


def geometric_tail(
    steps: Sequence[float] | Array, fastest: float = 0.0, slowest: float = 1.0, noise: float = 0.0
) -> Tail:
    """From the last few `steps`, of which the slowest fall counts, within what we believe.

    >>> geometric_tail([0.4, 0.2])
    Tail(size=0.2, fall=0.5)
    """
    sizes = np.asarray(steps, float)
    fall = float(np.clip(np.max(sizes[1:] / (sizes[:-1] + noise)), fastest, slowest))
    return Tail(float(sizes[-1]) * fall / (1 - fall), fall)
