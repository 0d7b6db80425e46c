"""Array types, and the block in which readings travel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Arrays = dict[str, NDArray[Any]]

# NaN says that nothing was sent, BAD that what was sent is unusable. Both are missing values, but only BAD
# replaces an earlier reading of the same step, or ends the hold of a sensor that is sent on change.
BAD = float("inf")


class Steps(NamedTuple):
    """Closed steps of one line, in rising order and without repeats. Gaps are allowed.

    steps: (steps,) int64; step `n` is the instant `n * period` after the Unix epoch.
    values: (steps, columns) float64, in the order of `Layout.columns`.
    """

    line: str
    steps: Ints
    values: Floats
