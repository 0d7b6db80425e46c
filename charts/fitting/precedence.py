"""An order of the tags in which the earlier may explain the later at the same step, and never the other way."""

from collections.abc import Iterable

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitting.delays import Link


def precedence(covariance: Floats, groups: Iterable[Ints], links: Iterable[Link]) -> Ints:
    """Each column's place. The `groups` keep their order.

    Within one, the next column is the one that explains the most of what is left of the others, unless another is seen
    to lead it. So a load or the weather comes first, and so does the most central of near-duplicates.
    """
    left, floor = covariance.copy(), 1e-9 * np.diag(covariance) + 1e-300
    places, leads = np.full(len(left), -1), np.zeros(left.shape, bool)
    for link in links:
        leads[link.target, link.source] = True
    for waiting in groups:
        while len(waiting):
            among, free = np.ix_(waiting, waiting), np.maximum(np.diag(left), floor)[waiting]
            explained = left[among] ** 2 @ (1 / free) / free
            best = waiting[np.argmax(explained.round(6) - len(left) * leads[among].any(axis=1))]
            places[best], waiting = places.max() + 1, waiting[waiting != best]
            if left[best, best] > floor[best]:
                left -= np.outer(left[best], left[best] / left[best, best])
    return places
