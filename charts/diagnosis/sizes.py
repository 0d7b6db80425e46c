"""How far a fault has moved its sensor, and how much that matters."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import SEVERITIES, FaultyVariable, Severity
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import VARIANCE, Cause, DiagnosisWindow
from stagewatch.charts.diagnosis.isolation import Term
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.signatures import PROCESS, RAMP, SPIKE, course

Limits = tuple[float | None, float | None]
_COUNTS = (64, 16, 4, 1)  # of the latest readings; a size must agree with the mean of each, and with the last most
_AGREEMENT = 2.5  # standard deviations of such a mean
_NORMAL = 3.0  # standard deviations; a reading before the onset that was further out already belonged to the fault
_NARROWEST = 10  # times `min_shift`; a brief or calm history understates a normal range
_WIDTHS = 0.5, 5.0  # of the normal range, for medium and high severity
_WAY_TO_A_LIMIT = 0.5, 0.8  # the same, as shares of the way from the expected level to an operating limit


class Departures(NamedTuple):
    """A sensor's fresh readings since an onset, less their expected values, in its unit.

    carried: how much of the last deviation before the onset is expected now, since a smooth sensor keeps it for a time.
    noise: (counts,), the standard deviation of the mean of so many of these readings in normal running.
    widening: that noise as a multiple of the history's.
    """

    values: Floats
    carried: float
    noise: Floats
    widening: float

    @classmethod
    def of(cls, model: ModeModel, sensor: int, levels: Floats, age: int, before: float, noise: float) -> "Departures":
        """`levels` are the latest rows less the normal level. `noise` is a multiple of the history's."""
        since, spread = levels[-age - 1 :], model.spread_by_count[1, sensor]
        correlation = min(max(2 * (spread[2] / spread[1]) ** 2 - 1, 0.0), 1.0)
        fading = correlation ** np.arange(age + 2 - len(since), age + 2)
        unforeseen = np.sqrt(1 - fading[-1] ** 2) if before else 1.0
        values = (since - before * fading)[np.isfinite(since)]
        return cls(values, before * fading[-1], spread * (noise * unforeseen * model.levels.scale[sensor]), noise)

    def agreed(self, estimate: float) -> float:
        """The size nearest to `estimate` that the readings bear out.

        An estimate from the signatures measures a faint fault best, but only as well as the model fits.
        """
        # A baseline that earlier faults have widened would let a size stray far from readings that are now calm.
        jitter = np.abs(np.diff(self.values[-_COUNTS[1] :])).sum() / max(min(len(self.values), _COUNTS[1]) - 1, 1)
        share = min(max(jitter / (self.noise[1] or 1), 1 / self.widening), 1.0)
        for count in (min(count, len(self.values)) for count in _COUNTS if len(self.values)):
            mean, error = self.values[-count:].sum() / count, _AGREEMENT * share * self.noise[count]
            estimate = min(max(estimate, mean - error), mean + error)
        return float(estimate)


def size_of(model: ModeModel, look: DiagnosisWindow, terms: list[Term]) -> tuple[float, float]:
    """How far these terms have moved their sensor, and its last deviation before them, in its unit."""
    first, sensor = terms[0], terms[0].variable
    noise, levels = model.cascade.scale[sensor], look.levels[:, sensor]
    earlier = levels[: max(len(levels) - 1 - first.age, 0)]
    furthest = _NORMAL * look.noise[sensor] * model.levels.scale[sensor]
    before = float(np.clip(np.r_[0, earlier[np.isfinite(earlier)]][-1], -furthest, furthest))
    since = Departures.of(model, sensor, levels, first.age, before, look.noise[sensor])
    if first.kind == VARIANCE:
        return float(min((first.size**0.5 - 1) * noise, np.ptp(np.r_[since.values, 0.0]))), before
    if first.kind == SPIKE:
        since = Departures.of(model, sensor, levels[: len(earlier) + 1], 0, before, look.noise[sensor])
    return since.agreed(noise * sum(_movement(model, term) for term in terms if term.kind != VARIANCE)), before


def matters(model: ModeModel, cause: Cause) -> bool:
    return bool(abs(cause.shift) >= model.sizes.min_shift[cause.variable])


def limit_ahead(limits: Limits, shift: float) -> float | None:
    return limits[1] if shift > 0 else limits[0]


def severity(model: ModeModel, sensor: int, variable: FaultyVariable, limits: Limits) -> Severity:
    """By the move in widths of the normal range, where a drift counts double, or by the way to an operating limit."""
    width = model.sizes.high[sensor] - model.sizes.low[sensor]
    width = width and max(width, _NARROWEST * model.sizes.min_shift[sensor])
    widths = abs(variable.shift) * (2 if variable.fault == "drift" else 1) / width if width else _WIDTHS[0]
    rank = sum(widths >= each for each in _WIDTHS)
    if variable.actual is not None and variable.expected is not None:
        move = variable.actual - variable.expected
        if (limit := limit_ahead(limits, move)) is not None:
            way = (limit - variable.expected) * np.sign(move)
            rank = max(rank, sum(abs(move) > each * way for each in _WAY_TO_A_LIMIT))
    return SEVERITIES[rank]


def _movement(model: ModeModel, term: Term) -> float:
    if term.kind in (PROCESS, RAMP):
        return term.size * model.cascade.response(term.variable, term.age, term.kind == RAMP)
    return term.size * (1.0 if term.kind == SPIKE else course(term.kind, term.age))
