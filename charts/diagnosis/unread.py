"""What a sensor without fresh readings can do to the residuals of those that are predicted from it."""

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.diagnosis.isolation import Term
from stagewatch.charts.fitted.line import ModeModel

_TIED = 0.06  # a leak above that between any two variables, so that only a true predictor is suspected


def blind_spot(model: ModeModel, weighted: Floats, term: Term) -> int | None:
    """The sensor, unread since `term` began, in which a fault would most look like it."""
    if np.isfinite(weighted[-1]).all():
        return None
    unread = _gaps(weighted) >= max(min(term.age, len(weighted)), 1)
    ties = model.leaks[term.variable] * unread
    return int(ties.argmax()) if ties.max() > _TIED else None


def _gaps(weighted: Floats) -> Ints:
    """The steps since each column's last fresh reading."""
    fresh = np.isfinite(weighted[::-1])
    return np.where(fresh.any(axis=0), fresh.argmax(axis=0), len(weighted))
