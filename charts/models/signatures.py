"""Fault signatures in the residuals of a linear model, and the matched filters that look for them.

With g = P e (the precision times the residuals), a fault of signature f has the score sum(f . g), and the
likelihood ratio statistic z = sum(f . g) / sqrt(sum(f' P f)) (Apley and Shi 1999). All the signatures are running
sums, so the score for one more step of age costs an addition:

    PROCESS  the variable's own equation shifts for good       the sum of g
    SPIKE    its sensor is wrong for one step                  the model's taps on that sensor, applied to g
    BIAS     its sensor is wrong for good                      the sum of SPIKE
    DRIFT    its sensor's error grows steadily                 the sum of BIAS
    RAMP     its own equation's shift grows steadily           the sum of PROCESS
    LEVEL    its true level steps, and the others follow       BIAS, through its own equation alone
"""

from typing import Any, NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import inlined, inner, kernel, leaf
from stagewatch.charts.core.samples import Reference, Samples, Taps
from stagewatch.charts.core.spread import spread

KINDS = ("process_shift", "level_step", "sensor_bias", "drift", "process_drift", "spike")
PROCESS, LEVEL, BIAS, DRIFT, RAMP, SPIKE = range(len(KINDS))
_TILE = 512  # steps scanned at a time, so that the running sums stay in the first-level cache
_BEST = 4 * _TILE
_LINES = 64  # scanned side by side, so that their windows stay in the second-level cache
_AGES = 3  # that are scanned in one pass
_FEW_STEPS = 8  # a live stream's blocks can be too short to be worth scanning along time
_Sums = tuple[Any, Any, Any, Any, Any]  # of single precision
_Tile = tuple[Floats, int, Floats, Floats, Floats]


class Reach(NamedTuple):
    """Taps by the sensor that they read: those of sensor j run from `first[j]` to `first[j + 1]`, by rising lag."""

    first: Ints
    row: Ints
    lag: Ints
    weight: Floats

    @classmethod
    def of(cls, taps: Taps, variables: int) -> "Reach":
        order = np.lexsort((taps.row, taps.lag, taps.column))
        first = np.searchsorted(taps.column[order], np.arange(variables + 1))
        return cls(first, taps.row[order], taps.lag[order], taps.weight[order].astype(np.float32))


def gains(reference: Reference, window: int, history: Samples | None) -> Floats:
    """(variables, ages, kinds): what turns a score into a z of unit spread. Age 0 is a fault that began this step."""
    reach = Reach.of(reference.taps, reference.variables)
    norms = np.sqrt(_energies(reach, reference.precision, window))
    if history is not None and len(history.values) > 2 * window:
        counts = np.isfinite(history.weighted).sum(axis=0)[:, None, None]
        lengths = np.ones((window, len(KINDS)))
        lengths[:, :SPIKE] += np.arange(window)[:, None]
        values = lengths * np.maximum(counts / len(history.values), 1e-3)  # in a window of a sensor with gaps
        norms *= np.sqrt(np.maximum(values, 1) / lengths)
        scores = by_variable(history.weighted, np.zeros((reference.variables, 0), np.float32))
        fourth = _fourth_moments(scores, reach, window) / norms**4 / np.minimum(values, 1)
        norms *= spread(fourth, counts * 2 / (np.maximum(values, 1) + 1))
    return (1 / norms).astype(np.float32)


@kernel
def by_variable(weighted: Floats, before: Floats) -> Floats:
    """`weighted` (steps, variables) laid out for the scans, after `before` (variables, earlier steps)."""
    steps, (variables, earlier) = len(weighted), before.shape
    scores = np.empty((variables, earlier + steps), np.float32)
    for j in range(variables):
        for t in range(earlier):
            scores[j, t] = before[j, t]
    for start in range(0, steps, 64):
        for j in range(variables):
            row = scores[j, earlier + start :]
            part = weighted[start : start + 64]
            for t in range(len(part)):
                row[t] = 0.0 if np.isnan(part[t, j]) else part[t, j]
    return scores


@kernel
def footprint(reach: Reach, kind: int, variable: int, age: int, steps: int) -> tuple[Ints, Floats]:
    """The rows that a unit fault touches, and its signature (steps, those rows) until it is `age` steps old."""
    taps = range(reach.first[variable], reach.first[variable + 1])
    own_only = kind in (PROCESS, LEVEL, RAMP)
    rows = np.empty(len(taps), np.int64)
    shape = np.zeros((steps, len(taps)))
    count = 0
    for tap in taps:
        if (own_only and reach.row[tap] != variable) or (kind in (PROCESS, RAMP) and reach.lag[tap] > 0):
            continue
        slot = 0
        while slot < count and rows[slot] != reach.row[tap]:
            slot += 1
        rows[slot] = reach.row[tap]
        count = max(count, slot + 1)
        for t in range(steps):
            shape[t, slot] += reach.weight[tap] * course(kind, age - (steps - 1 - t) - reach.lag[tap])
    return rows[:count], shape[:, :count].copy()


@inner
def course(kind: int, age: int) -> float:
    """The height of a unit fault when it is `age` steps old."""
    if age < 0 or (kind == SPIKE and age > 0):
        return 0.0
    return age + 1.0 if kind in (DRIFT, RAMP) else 1.0


@kernel
def _energies(reach: Reach, precision: Floats, window: int) -> Floats:
    out = np.empty((len(precision), window, len(KINDS)))
    for j in range(len(precision)):
        for kind in range(len(KINDS)):
            rows, shape = footprint(reach, kind, j, window - 1, window)
            total = 0.0
            for age in range(window):
                for a in range(len(rows)):
                    for b in range(len(rows)):
                        total += shape[age, a] * precision[rows[a], rows[b]] * shape[age, b]
                out[j, age, kind] = total
    return out


@leaf
def _apply_taps(scores: Floats, reach: Reach, j: int, tap: int, age: int, start: int, pulses: Floats) -> int:
    """Add the taps of lag `age` to the one-step pulses (own row alone, all rows), reading from column `start`."""
    while tap < reach.first[j + 1] and reach.lag[tap] == age:
        source, weight = scores[reach.row[tap], start:], reach.weight[tap]
        for which in range(0 if reach.row[tap] == j else 1, 2):
            pulse = pulses[which]
            for t in range(min(len(pulse), len(source))):
                pulse[t] += weight * source[t]
        tap += 1
    return tap


@inlined
def _age(sums: _Sums, g: float, own: float, spike: float) -> _Sums:
    """The running scores, in the order of `KINDS`, for an onset one step earlier, from that step's score and pulses."""
    process, level, bias, drift, ramp = sums
    return process + g, level + own, bias + spike, drift + (bias + spike), ramp + (process + g)


def peaks(scores: Floats, lines: int, reach: Reach, gain: Floats, bounds: Ints) -> Floats:
    """(stages, steps): the largest |z| over each stage's variables, kinds and onsets, after the first `window - 1`.

    In `scores` and in the result, each step has a column for each of the `lines`.
    RAMP is left to the diagnosis: the step that matches it best already has 94% of its z.
    """
    out = np.empty((len(bounds) - 1, scores.shape[1] - (gain.shape[1] - 1) * lines), np.float32)
    if lines == 1 and out.shape[1] < _FEW_STEPS:
        for t in range(out.shape[1]):
            _stage_peaks(latest(scores, reach, gain, t), bounds, t, out)
    else:
        _scan(scores, lines, reach, gain, bounds, out)
    return out


@kernel
def _scan(scores: Floats, lines: int, reach: Reach, gain: Floats, bounds: Ints, out: Floats) -> None:
    work = np.empty(5 * _TILE, np.float32)
    for start in range(0, out.shape[1], _TILE):
        steps = min(_TILE, out.shape[1] - start)
        pulses = np.empty((2, (gain.shape[1] - 1) * lines + steps), np.float32)
        for stage in range(len(out)):
            for t in range(steps):
                work[_BEST + t] = 0
            for j in range(bounds[stage], bounds[stage + 1]):
                pulses.fill(0)
                _scan_variable(scores, lines, reach, gain, j, start, steps, pulses, work)
            for t in range(steps):
                out[stage, start + t] = work[_BEST + t]


@leaf
def _scan_variable(
    scores: Floats, lines: int, reach: Reach, gain: Floats, j: int, start: int, steps: int, pulses: Floats, work: Floats
) -> None:
    for part in range(0, _BEST, _TILE):
        for t in range(steps):
            work[np.uint64(part + t)] = 0
    back, tap, age = gain.shape[1] - 1, reach.first[j], 0
    while age <= back:
        if tap < reach.first[j + 1] and reach.lag[tap] == age:
            tap = _apply_taps(scores, reach, j, tap, age, start + age * lines, pulses)
        untapped = (reach.lag[tap] if tap < reach.first[j + 1] else back + 1) - age
        ages = _AGES if min(untapped, back + 1 - age) >= _AGES else 1
        for older in range(age, age + ages):
            ages = 1 if gain[j, older, SPIKE] else ages
        at = (back - age - ages + 1) * lines
        tile = work, steps, scores[j, start + at :], pulses[0, at:], pulses[1, at:]
        if ages == 1:
            _age_tile(tile, gain[j, age])
        else:
            _age_tile_thrice(tile, lines, gain[j, age], gain[j, age + 1], gain[j, age + 2])
        age += ages


def peaks_of_lines(weighted: Floats, recent: Floats, reach: Reach, gain: Floats, bounds: Ints) -> Floats:
    """(stages, lines): `peaks` at one step of many lines. `recent` (lines, variables, `window - 1`) is advanced."""
    out = []
    for start in range(0, len(weighted), _LINES):
        own = recent[start : start + _LINES]
        out.append(peaks(_side_by_side(weighted[start : start + _LINES], own), len(own), reach, gain, bounds))
    return np.hstack(out)


@kernel
def _side_by_side(weighted: Floats, recent: Floats) -> Floats:
    """The `scores` that `peaks` takes for one step of several lines. It advances `recent`."""
    lines, variables, earlier = recent.shape
    scores = np.empty((variables, (earlier + 1) * lines), np.float32)
    for j in range(variables):
        for i in range(lines):
            newest = np.float32(0.0 if np.isnan(weighted[i, j]) else weighted[i, j])
            for t in range(earlier + 1):
                score = recent[i, j, t] if t < earlier else newest
                scores[j, np.uint64(t * lines + i)] = score
                if t:
                    recent[i, j, np.uint64(t - 1)] = score
    return scores


@kernel
def _stage_peaks(z: Floats, bounds: Ints, step: int, out: Floats) -> None:
    for j in range(len(z)):
        for age in range(z.shape[1]):
            z[j, age, RAMP] = 0
    for stage in range(len(out)):
        out[stage, step] = largest_size(z[bounds[stage] : bounds[stage + 1]].reshape(-1))


@leaf
def _age_tile(tile: _Tile, gain: Floats) -> None:
    """`work` holds four running scores and the best z, a tile each: fixed distances let the loop be vectorised."""
    (work, steps, scores, own, spikes), gains = tile, _gains(gain)
    for t in range(steps):
        p, v, b, d, z = _older(_load(work, t), scores[t], own[t], spikes[t], gains)
        _store(work, t, (p, v, b, d, _larger(z, abs(spikes[t]) * gains[4])))


@leaf
def _age_tile_thrice(tile: _Tile, lines: int, first: Floats, second: Floats, third: Floats) -> None:
    """Three ages between one load and one store, which are most of the cost of one. It looks for no spike."""
    (work, steps, scores, own, spikes), gains = tile, (_gains(first), _gains(second), _gains(third))
    for t in range(steps):
        later, last = np.uint64(t + lines), np.uint64(t + 2 * lines)
        sums = _older(_load(work, t), scores[last], own[last], spikes[last], gains[0])
        sums = _older(sums, scores[later], own[later], spikes[later], gains[1])
        _store(work, t, _older(sums, scores[t], own[t], spikes[t], gains[2]))


@inlined
def _gains(gain: Floats) -> _Sums:
    return gain[PROCESS], gain[LEVEL], gain[BIAS], gain[DRIFT], gain[SPIKE]


@inlined
def _load(work: Floats, t: int) -> _Sums:
    return work[t], work[_TILE + t], work[2 * _TILE + t], work[3 * _TILE + t], work[_BEST + t]


@inlined
def _store(work: Floats, t: int, sums: _Sums) -> None:
    work[t], work[_TILE + t], work[2 * _TILE + t], work[3 * _TILE + t], work[_BEST + t] = sums


@inner
def _older(sums: _Sums, g: float, own: float, spike: float, gains: _Sums) -> _Sums:
    """As `_age`, with the best z so far, of any kind but SPIKE, in the place of RAMP."""
    p, v, b, d, _ = _age(sums, g, own, spike)
    z = _larger(_larger(abs(p) * gains[0], abs(v) * gains[1]), _larger(abs(b) * gains[2], abs(d) * gains[3]))
    return p, v, b, d, _larger(sums[4], z)


@inlined
def _larger(a: float, b: float) -> float:
    """Unlike `max`, whose care for NaN stops a loop from being vectorised."""
    return a if a > b else b


@leaf
def largest_size(values: Floats) -> float:
    """Without their signs, floats are ordered as their bits are, and a maximum of integers is vectorised."""
    top = np.int32(0)
    for i in range(len(values)):
        top = max(top, np.int32(np.float32(values[i]).view(np.int32) & 0x7FFFFFFF))
    return np.int32(top).view(np.float32)  # type: ignore[return-value]


@kernel
def latest(scores: Floats, reach: Reach, gain: Floats, start: int) -> Floats:
    """(variables, ages, kinds): every z at the end of the window that begins at step `start`."""
    out, window = np.empty_like(gain), gain.shape[1]
    pulses, zero = np.empty((2, window), np.float32), np.float32(0)
    for j in range(len(scores)):
        pulses.fill(0)
        tap = reach.first[j]
        sums: _Sums = (zero, zero, zero, zero, zero)
        for age in range(window):
            if tap < reach.first[j + 1] and reach.lag[tap] == age:
                tap = _apply_taps(scores, reach, j, tap, age, start + age, pulses)
            at = np.uint64(window - 1 - age)
            sums = _age(sums, scores[j, np.uint64(start) + at], pulses[0, at], pulses[1, at])
            for kind in range(SPIKE):
                out[j, age, kind] = sums[kind] * gain[j, age, kind]
            out[j, age, SPIKE] = pulses[1, at] * gain[j, age, SPIKE]
    return out


@kernel
def _fourth_moments(scores: Floats, reach: Reach, window: int) -> Floats:
    """The mean fourth power of every score. Neighbouring steps share their long scores, so those are thinned."""
    steps = scores.shape[1] - window + 1
    out = np.zeros((len(scores), window, len(KINDS)))
    pulses, sums = np.empty((2, scores.shape[1]), np.float32), np.empty((SPIKE, steps), np.float32)
    for j in range(len(scores)):
        pulses.fill(0)
        sums.fill(0)
        tap = reach.first[j]
        for age in range(window):
            at, taps_before = np.uint64(window - 1 - age), tap
            tap = _apply_taps(scores, reach, j, tap, age, age, pulses)
            for t in range(np.uint64(steps)):
                before = (sums[0, t], sums[1, t], sums[2, t], sums[3, t], sums[4, t])
                after = _age(before, scores[j, at + t], pulses[0, at + t], pulses[1, at + t])
                sums[0, t], sums[1, t], sums[2, t], sums[3, t], sums[4, t] = after
            for kind in range(SPIKE):
                out[j, age, kind] = _fourth_moment(sums[kind], 1 + age // 2)
            unfolding = tap > taps_before
            out[j, age, SPIKE] = _fourth_moment(pulses[1, :steps], 1) if unfolding else out[j, age - 1, SPIKE]
    return out


@inner
def _fourth_moment(values: Floats, stride: int) -> float:
    total = 0.0
    for value in values[::stride]:
        total += np.float64(value) ** 4
    return total / len(values[::stride])
