"""What each residual is judged against: its present level and spread.

The level is a local-level Kalman filter. It stands still for a sensor that kept its level in the history, and follows
slowly for one that wandered. The spread follows too, but never below the history's. So that no fault is learned away,
both are frozen while a signal is being diagnosed. The residuals that the fault has moved are then followed quickly,
which leaves the charts free to see the next fault, while its episode remembers what was normal.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel

# The columns of the state. VARIANCE is the level's, and SQUARE the mean square about it.
LEVEL, VARIANCE, SQUARE, LAST_STEP = COLUMNS = range(4)
NORMAL, FROZEN, QUICK, LEVEL_ONLY = range(4)  # the pace at which a residual is followed; the last is for fitting
UNKNOWN = 1e12  # the variance of a level of which nothing is known
LONG_GAP = 64  # steps without a reading, after which a wandering level has to be found again
_QUICK_RATE = 1 / 32  # in an episode, so that the charts follow the fault's level and stay ready for another
_SPREAD_RATE, _QUICK_SPREAD_RATE = 1 / 720, 1 / 16  # a real sensor's noise changes over days, and with a fault
_LARGEST_PULL = 5.0  # deviations; one wild value must move neither the level nor the spread far
_SPREAD_PULL = 3.0  # the spread grows by compound interest, and would soon hide a slow fault
_WIDENED = 1.5  # a mean square above this is no accident of sampling


class Wander(NamedTuple):
    """For each residual, in its own units.

    rate: the smoothing of its level in normal running, 0 where the level is fixed.
    variance: that of the level over the whole history.
    """

    rate: Floats
    variance: Floats

    @classmethod
    def none(cls, residuals: int) -> "Wander":
        return cls(np.zeros(residuals), np.zeros(residuals))

    def start(self) -> Floats:
        """The state, (lines, residuals, COLUMNS), before any reading."""
        state = np.zeros((1, len(self.rate), len(COLUMNS)))
        state[..., VARIANCE], state[..., SQUARE], state[..., LAST_STEP] = self.variance, 1, -np.inf
        return state


@inner
def moving(state: Floats, rate: Floats, pace: Ints) -> Ints:
    """The residuals whose baselines can move. Any other is only its error less its LEVEL, until it is disturbed."""
    found, count = np.empty(len(rate), np.int64), 0
    for j in range(len(rate)):
        found[count] = j
        count += rate[j] > 0 or state[j, VARIANCE] > 0 or state[j, SQUARE] > 1 or pace[j] == QUICK
    return found[:count]


@inner
def follow(
    error: float, added: float, step: int, j: int, state: Floats, rate: float, overall: float, pace: int
) -> float:
    """Advance the baseline of residual `j`, and return `error` standardised by it.

    `added` is the variance that this one prediction adds, and lessens the error's weight.
    `rate` and `overall` are the residual's `Wander`.
    """
    rate = max(rate, _QUICK_RATE) if pace == QUICK else rate
    variance, square = state[j, VARIANCE] + rate**2, max(state[j, SQUARE], 1.0)
    if not variance and square == 1:
        return error - state[j, LEVEL]
    gap = step - state[j, LAST_STEP]
    if gap > LONG_GAP and rate > 0:
        variance = max(variance, min(2 * rate * gap, overall))  # no more than wander could have added
    deviation = np.sqrt(square * (1 + variance))
    standard = (error - state[j, LEVEL]) / deviation
    state[j, VARIANCE], state[j, LAST_STEP] = variance, step
    if pace == FROZEN:
        return standard
    noise = 1 + added / square
    gain, pull = variance / (variance + noise), min(max(standard, -_LARGEST_PULL), _LARGEST_PULL)
    if pull != standard and pace != QUICK and 2 * rate < variance < UNKNOWN:
        state[j, LEVEL] += rate * pull * deviation  # a fault may have begun while nobody watched
    elif variance >= UNKNOWN or (
        pull != standard and pace == QUICK and variance > 1
    ):  # the one reading so far may have been wild
        state[j, LEVEL], state[j, VARIANCE] = error, noise
    else:
        state[j, LEVEL] += gain * pull * deviation
        state[j, VARIANCE] = gain * noise
    if pace == LEVEL_ONLY or (not rate and square <= _WIDENED):
        state[j, SQUARE] = 1.0
    elif variance < 2:  # the level is known well enough for the error to be noise
        spread_rate, most = (_QUICK_SPREAD_RATE, _LARGEST_PULL) if pace == QUICK else (_SPREAD_RATE, _SPREAD_PULL)
        state[j, SQUARE] += spread_rate * (min(abs(standard), most) ** 2 * square / noise - state[j, SQUARE])
    return standard


@kernel
def standardise(errors: Floats, variances: Floats, steps: Ints, states: Floats, wander: Wander, pace: Ints) -> Floats:
    """`follow` over (steps, residuals), for errors that do not depend on the baseline."""
    out, each, (rate, overall) = np.empty_like(errors), len(errors) // len(states), wander
    for i in range(len(states)):
        state = states[i]
        levels, followed = state[:, LEVEL].copy(), moving(state, rate, pace)
        for t in range(i * each, (i + 1) * each):
            for j in range(len(levels)):
                out[t, j] = (errors[t, j] - levels[j]) / np.sqrt(1 + variances[t, j])
            for j in followed:
                if not np.isnan(errors[t, j]):
                    standard = follow(errors[t, j], variances[t, j], steps[t], j, state, rate[j], overall[j], pace[j])
                    out[t, j] = standard / np.sqrt(1 + variances[t, j] / max(state[j, SQUARE], 1.0))
    return out
