"""Values that are sent on change keep the stamp of that change, so an old stamp need not make them late.

A key frame repeats a set point with last week's stamp, and a gateway that loses the device repeats it with a bad
quality. Either still says what holds now, unless a newer value has been taken.

A stream's `stamps` are (2, columns): the stamp of each column's newest good value, and the latest instant at which
it was given any value.
"""

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel

_GOOD, _PLACED = range(2)


@kernel
def note_stamps(held: Ints, places: Ints, times: Ints, values: Floats) -> None:
    """Remember readings that came in time. held: (streams, 2, columns). places: each row's stream."""
    for row in range(len(times)):
        stamps = held[places[row]]
        for j in range(values.shape[1]):
            if np.isfinite(values[row, j]):
                stamps[_GOOD, j] = max(stamps[_GOOD, j], times[row])
            if not np.isnan(values[row, j]):
                stamps[_PLACED, j] = max(stamps[_PLACED, j], times[row])


def only_held(on_change: Flags, values: Floats) -> bool:
    sent = ~np.isnan(values)
    return bool(sent.any() and on_change[sent].all())


def carry(on_change: Flags, stamps: Ints, time: int, values: Floats, first_open: int) -> tuple[Ints, Floats]:
    """A row for each value of a late reading that still holds. It goes after all that its column has had.

    A bad quality always holds: a missing value does less harm than a dead one.
    """
    news = np.isinf(values) | (np.isfinite(values) & (time >= stamps[_GOOD, : len(values)]))
    columns = np.flatnonzero(on_change & news)
    rows = np.full((len(columns), len(values)), np.nan)
    rows[np.arange(len(columns)), columns] = values[columns]
    stamps[_PLACED, columns] = np.maximum(stamps[_PLACED, columns], first_open)
    stamps[_GOOD, columns[np.isfinite(values[columns])]] = time
    return stamps[_PLACED, columns], rows
