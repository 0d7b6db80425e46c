"""How much history a fit takes, and which part of a very long one it learns from."""

from collections.abc import Iterable, Iterator

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout

MOST_TAGS = 2000  # the time and the memory to choose predictors grow with their square
MOST_READINGS = 500_000_000  # 4 GB
_READINGS_LEARNED = 12_000_000  # a fit needs about a dozen working copies of these
_FEWEST_ROWS_LEARNED = 10_000
_RUNS = 96  # so that every hour of the day and day of the week has its share
_FEWEST_RUNS = 4  # of each mode


def within_capacity(layout: Layout, blocks: Iterable[Steps]) -> Iterator[Steps]:
    """The blocks, or a refusal as soon as they are known to be too much."""
    if len(layout.columns) > MOST_TAGS:
        raise InputError(
            f"the plant has {len(layout.columns):,} tags, and a fit takes {MOST_TAGS:,}; give each area a plant file"
        )
    readings = 0
    for block in blocks:
        readings += block.values.size
        if readings > MOST_READINGS:
            raise InputError(
                f"the history has more than {MOST_READINGS:,} readings, which is the most that a fit takes; "
                "choose a period with --from and --to, or lengthen `period`"
            )
        yield block


def rows_to_learn(usable: Flags, columns: int, modes: Floats | None) -> Flags:
    """All rows or, of a very long history, long runs from all over it. `modes` is the mode tag's readings."""
    most = max(_READINGS_LEARNED // columns, _FEWEST_ROWS_LEARNED)
    if usable.sum() <= most:
        return np.ones(len(usable), bool)
    run = np.floor_divide(np.cumsum(usable) - usable, most // _RUNS)
    # At random within each stretch, since even spacing could fall in step with a daily cycle.
    random = np.random.default_rng(0)
    chosen = [random.choice(stretch) for stretch in np.array_split(np.unique(run[usable]), _RUNS)]
    for code in () if modes is None else np.unique(modes[usable & np.isfinite(modes)])[:_RUNS]:
        counts = np.bincount(run[usable & (modes == code)], minlength=run[-1] + 1)
        if counts[chosen].sum() < min(counts.sum(), _FEWEST_RUNS * most // _RUNS):
            chosen += np.argsort(-counts, kind="stable")[: min(_FEWEST_RUNS, np.count_nonzero(counts))].tolist()
    return np.isin(run, chosen)
