"""What kind of tag a column of readings is. Readings are in order of time, and those that are not finite are skipped.

Each test answers only where the values plainly say so, since a wrong kind does more harm than none.
"""

import re

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.layout import SensorKind

# The ends of 16-bit and 32-bit integers, which a scaled tag shows with a decimal point among the digits.
_INTEGER_ENDS = re.compile(r"3276[678]|6553[45]|214748|429497")
_NINES = re.compile(r"9{2,}(25)?|[67]999")  # -999.25 is the well logs' code, and 6999 and 7999 are loggers'
_HUGE = 1e30  # no plant measures this; the largest float is 3.4e38
_MOST_CODES = 8
_CODE_GAP = 0.15  # of its size, by which a code lies beyond every reading
_FEWEST_RISES = 100
_FULL_TURN = 360
_STATE_RUN = 20  # readings; a number that changes more often is a coarse measurement


def missing_codes(readings: Floats) -> tuple[float, ...]:
    """The values that stand for "no reading": those that look like a code, and lie well beyond all real readings."""
    values, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    ends = np.unique(np.r_[np.arange(len(values))[:_MOST_CODES], np.arange(len(values))[-_MOST_CODES:]])
    suspects = [i for i in ends if _looks_like_code(float(values[i]))]
    if len(values) > _STATE_RUN and values[0] <= -100 and values[0] % 100 == 0 and counts[0] > 2 and values[1] >= 0:
        suspects.append(0)  # a round negative number, again and again, on a tag that is never negative
    others = np.delete(values, suspects)
    low, high = others.min(initial=np.inf), others.max(initial=-np.inf)
    codes = {float(value) for value in values[suspects] if max(low - value, value - high) > _CODE_GAP * abs(value)}
    return tuple(sorted(codes))


def _looks_like_code(value: float) -> bool:
    digits = f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")
    nines = _NINES.fullmatch(digits) or (value.is_integer() and _NINES.fullmatch(f"{abs(value):.0f}"))
    return abs(value) >= _HUGE or ((value <= -99 or value >= 999) and bool(nines or _INTEGER_ENDS.fullmatch(digits)))


def recognise_kind(readings: Floats) -> SensorKind:
    """The kind of a tag whose codes for "no reading" have been taken out."""
    values = readings[np.isfinite(readings)]
    if len(values) < 2 or values.min() == values.max():
        return "reading"
    if _is_state(values):
        return "state"
    if _is_counter(values):
        return "counter"
    return "angle" if _is_angle(values) else "reading"


def _is_state(values: Floats) -> bool:
    """Just 0 and 1, or a few single digits that each last."""
    if values.min() < 0 or values.max() > 9 or (values % 1).any():
        return False
    lasting = np.count_nonzero(np.diff(values)) * _STATE_RUN < len(values)
    return bool(values.max() == 1 or (lasting and len(np.unique(values)) <= 5))


def _is_counter(values: Floats) -> bool:
    """It rises again and again, and falls only to start over."""
    moves = np.diff(values)
    rises, falls = np.count_nonzero(moves > 0), np.flatnonzero(moves < 0)
    if values.min() < 0 or rises < _FEWEST_RISES or 10 * len(falls) > rises:
        return False
    restarts = np.count_nonzero(values[falls + 1] < values[falls] / 2)
    if 500 * (len(falls) - restarts) > rises:
        return False
    # A temperature may creep upwards for a whole short history, but by little of its level.
    return bool(restarts or rises >= 10 * _FEWEST_RISES or np.ptp(values) > values.min())


def _is_angle(values: Floats) -> bool:
    """It stays within one turn, and leaps from one end to the other by what would otherwise be an ordinary move."""
    low = -_FULL_TURN / 2 if values.min() < -1 else 0
    if values.min() < low - 1 or values.max() > low + _FULL_TURN + 1 or np.ptp(values) < 0.95 * _FULL_TURN:
        return False
    moves = np.abs(np.diff(values))
    wraps = np.flatnonzero(moves > 0.75 * _FULL_TURN)
    ordinary = moves[(moves > 0) & (moves < _FULL_TURN / 2)]
    if not len(wraps) or not len(ordinary):
        return False
    return bool(np.median(_FULL_TURN - moves[wraps]) <= 3 * np.quantile(ordinary, 0.9))


def is_set_point(readings: Floats) -> bool:
    """Whether it holds one of a few exact values for long, and leaps between them, as a value that people set does."""
    values = readings[np.isfinite(readings)]
    changes = np.flatnonzero(np.diff(values))
    if not len(changes) or len(changes) * 5 * _STATE_RUN > len(values):
        return False
    return bool(np.median(np.diff(np.r_[-1, changes, len(values)])) >= 2 * _STATE_RUN)
