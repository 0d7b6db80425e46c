"""How far a fault has moved its sensor, and how much that matters."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import SEVERITIES, FaultyVariable, Severity
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.compiled import kernel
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
        spread, scale = model.spread_by_count[1, sensor], model.levels.scale[sensor]
        return cls(*_departures(levels[-age - 1 :].astype(float), age, before, spread, noise * scale), noise)

    def agreed(self, estimate: float) -> float:
        """The size nearest to `estimate` that the readings bear out.

        An estimate from the signatures measures a faint fault best, but only as well as the model fits.
        """
        return _agreed(self.values, self.noise, self.widening, float(estimate))


@kernel
def _departures(since: Floats, age: int, before: float, spread: Floats, noise: float) -> tuple[Floats, float, Floats]:
    """The first three fields of `Departures`. It overwrites `since`."""
    correlation = min(max(2 * (spread[2] / spread[1]) ** 2 - 1, 0.0), 1.0)
    fading, count = correlation ** float(age + 1 - len(since)), 0
    for value in since:
        fading *= correlation
        since[count] = value - before * fading
        count += abs(value) < np.inf
    noises = np.empty(len(spread))
    for i in range(len(spread)):
        noises[i] = spread[i] * noise * (np.sqrt(1 - fading**2) if before else 1.0)
    return since[:count], before * fading, noises


@kernel
def _agreed(values: Floats, noise: Floats, widening: float, estimate: float) -> float:
    # A baseline that earlier faults have widened would let a size stray far from readings that are now calm.
    changes, jitter = min(len(values), _COUNTS[1]) - 1, 0.0
    for t in range(len(values) - changes, len(values)):
        jitter += abs(values[t] - values[t - 1]) / changes
    share = min(max(jitter / (noise[1] or 1.0), 1 / widening), 1.0)
    for most in _COUNTS:
        count, total = min(most, len(values)), 0.0
        for t in range(len(values) - count, len(values)):
            total += values[t]
        if count:
            error = _AGREEMENT * share * noise[count]
            estimate = min(max(estimate, total / count - error), total / count + error)
    return estimate


def size_of(model: ModeModel, look: DiagnosisWindow, terms: list[Term]) -> tuple[float, float]:
    """How far these terms have moved their sensor, and its last deviation before them, in its unit."""
    first, sensor = terms[0], terms[0].variable
    noise, levels = model.cascade.scale[sensor], look.levels[:, sensor]
    earlier = levels[: max(len(levels) - 1 - first.age, 0)]
    furthest = _NORMAL * look.noise[sensor] * model.levels.scale[sensor]
    read = earlier[np.isfinite(earlier)]
    before = float(min(max(read[-1], -furthest), furthest)) if len(read) else 0.0
    since = Departures.of(model, sensor, levels, first.age, before, look.noise[sensor])
    if first.kind == VARIANCE:
        span = since.values.max(initial=0) - since.values.min(initial=0)
        return float(min((first.size**0.5 - 1) * noise, span)), before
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
