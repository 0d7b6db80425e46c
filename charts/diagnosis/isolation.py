"""Explaining recent residuals as a few fault signatures: take the likeliest, subtract it, and look again."""

from dataclasses import dataclass
from math import erfc
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import inlined, kernel, leaf
from stagewatch.charts.diagnosis.contract import VARIANCE
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.signatures import (
    BIAS,
    DRIFT,
    LEVEL,
    PROCESS,
    SPIKE,
    Reach,
    by_variable,
    footprint,
    largest_size,
    latest,
)

WINDOW = 96  # steps back that a fault may have begun
# Twice the log of the prior odds against each kind. A tie between a bias and a step in level goes to the bias.
_PENALTIES = np.array([0.0, 1.01, 1.0, 4.01, 4.0, 1.0, 3.0])
_MOST_TERMS = 10
_SAME_VARIABLE_Z = 4.0  # a second term in a sensor that is blamed already, such as its return, needs less evidence
_TOO_FAINT = 3.3  # a z that can be neither a further cause nor a plain one's close rival, so its onset is not sought
_ONSETS_TRIED = 40  # as if independent, for each variable


@dataclass
class Term:
    """A signature of `kind` on `variable`, which began `age` steps ago.

    size: its multiple; for VARIANCE, the residual's variance. z: the strength of its evidence.
    """

    variable: int
    kind: int
    age: int
    size: float = 0.0
    z: float = 0.0


class Isolation(NamedTuple):
    """terms: in the order found. rivals: (variables, kinds), twice the log evidence for each as the first term."""

    terms: list[Term]
    rivals: Floats


def threshold_for(variables: int, budget: float) -> float:
    """The z that noise alone reaches in one look of 500, and no more often than once in `budget` steps."""
    return float(-ndtri(min(0.002 / _ONSETS_TRIED, 0.25 / max(budget, 1)) / (2 * variables)))


def chance(z: float, variables: int) -> float:
    """Roughly how often noise alone gives some signature of `variables` healthy variables this z."""
    return min(max(erfc(z / 2**0.5) * variables * _ONSETS_TRIED, 1e-300), 1.0)


def explain(model: ModeModel, weighted: Floats) -> Isolation:
    """`weighted`: (WINDOW, variables), the precision times the residuals."""
    left = _Leftover(model, weighted)
    rivals = None
    while len(left.terms) < _MOST_TERMS:
        evidence, ages = left.evidence()
        eligible = left.eligible(evidence, ages)
        variable, kind = divmod(int(eligible.argmax()), evidence.shape[1])
        if rivals is None:
            rivals = evidence
        if left.terms and eligible[variable, kind] <= 0:
            break
        z = float(max(evidence[variable, kind] + _PENALTIES[kind], 0)) ** 0.5
        left.take(Term(variable, kind, int(ages[variable, kind]), z=z))
    assert rivals is not None
    return Isolation(left.terms, rivals)


class _Leftover:
    """The scores with the terms taken so far subtracted."""

    def __init__(self, model: ModeModel, weighted: Floats) -> None:
        self._model, self._precision = model, model.charts.residual.precision
        self._scores = by_variable(weighted, np.zeros((weighted.shape[1], 0), np.float32))
        self._present = np.isfinite(weighted)
        self._means: list[tuple[Term, Ints, Floats]] = []
        self._gram = np.zeros((0, 0))
        self.terms: list[Term] = []

    def evidence(self) -> tuple[Floats, Ints]:
        """(variables, kinds): twice the log odds of each at its likeliest onset, and the age of that onset."""
        model = self._model
        z = latest(self._scores, model.reach, model.gains, 0)
        floor = _TOO_FAINT if self.terms or max(z.max(), -z.min()) > 2 * _TOO_FAINT else 0.0
        return _best_onsets(z, self._scores, self._present, model.gains, model.variance_spread, floor)

    def eligible(self, evidence: Floats, ages: Ints) -> Floats:
        """`evidence`, but 0 where it could be noise, or a leak from a term already taken."""
        if not self.terms:
            return evidence
        taken = np.array([(term.variable, term.age, term.z) for term in self.terms])
        return _eligible(evidence, ages, int(evidence.argmax()), taken, self._model.cause_threshold, self._model.leaks)

    def take(self, term: Term) -> None:
        self.terms.append(term)
        if term.kind == VARIANCE:
            unit = self._model.gains[term.variable, 0, PROCESS]
            term.size = _discount(
                self._scores, self._present, term.variable, term.age, unit, self._model.reach, self._precision
            )
            return
        rows, shape = footprint(self._model.reach, term.kind, term.variable, term.age, WINDOW)
        shape *= self._present[:, rows]
        term.size = 0.0
        self._means.append((term, rows, shape))
        gram, self._gram = self._gram, np.empty((len(self._means),) * 2)
        self._gram[:-1, :-1] = gram
        self._gram[-1] = self._gram[:, -1] = [_overlap(rows, shape, *m[1:], self._precision) for m in self._means]
        self._gram[-1, -1] = self._gram[-1, -1] * (1 + 1e-6) + 1e-9
        matches = np.array([_match(self._scores, *m[1:]) for m in self._means])
        changes = matches / self._gram[0] if len(matches) == 1 else np.linalg.solve(self._gram, matches)
        for (other, rows, shape), change in zip(self._means, changes.tolist(), strict=True):
            other.size += change
            _subtract(self._scores, self._present, rows, shape, change, self._precision)


@kernel
def _best_onsets(
    z: Floats, scores: Floats, present: Flags, gains: Floats, variance_spread: Floats, floor: float
) -> tuple[Floats, Ints]:
    variables, _, kinds = z.shape
    evidence, ages = np.zeros((variables, kinds + 1)), np.zeros((variables, kinds + 1), np.int64)
    for j in range(variables):
        for kind in range(kinds if largest_size(z[j].reshape(-1)) >= floor else 0):
            evidence[j, kind], ages[j, kind] = _best_onset(z, scores, gains, j, kind)
        if ages[j, SPIKE] == 0:  # it has yet to come back
            evidence[j, SPIKE] = min(evidence[j, SPIKE], evidence[j, BIAS])
        evidence[j, kinds], ages[j, kinds] = _noisier(scores[j], present[:, j], gains[j, 0, PROCESS])
        evidence[j, kinds] /= variance_spread[j] ** 2
        for kind in range(kinds + 1):
            evidence[j, kind] -= _PENALTIES[kind]
    return evidence, ages


@leaf
def _best_onset(z: Floats, scores: Floats, gains: Floats, j: int, kind: int) -> tuple[float, int]:
    best, best_age = np.float32(0), 0
    for age in range(z.shape[1]):
        if z[j, age, kind] ** 2 > best * np.float32(1.00001) and _shows_itself(z, scores, gains, j, age, kind):
            best, best_age = z[j, age, kind] ** 2, age
    return best, best_age  # type: ignore[return-value]


@inlined
def _shows_itself(z: Floats, scores: Floats, gains: Floats, j: int, age: int, kind: int) -> bool:
    """Whether a sensor's own residual bears out the error that others' would have it carry."""
    if kind == SPIKE:
        own, share = scores[j, -1 - age] * gains[j, 0, PROCESS], gains[j, age, SPIKE] / gains[j, 0, PROCESS]
    elif kind in (BIAS, DRIFT):
        own, share = z[j, age, LEVEL], gains[j, age, BIAS] / gains[j, age, LEVEL]
    else:
        return True
    return own * np.sign(z[j, age, kind]) > abs(z[j, age, kind]) * min(share, 1) / 2 - 2


@leaf
def _noisier(scores: Floats, present: Flags, unit: float) -> tuple[float, int]:
    """The likelihood ratio statistic for a rise in variance, at its best onset, and that onset's age.

    The variance must show from one step to the next too, or a shift that came and went would pass for noise.
    """
    best, best_age, count, squares, jumps, later = 0.0, 0, 0, 0.0, 0.0, 0.0
    for age in range(len(scores)):
        if present[-1 - age]:
            value = scores[-1 - age] * unit
            jumps += (value - later) ** 2 if count else 0.0
            count, squares, later = count + 1, squares + value**2, value
            excess = min(squares, 0.75 * (jumps + value**2)) - count
            if excess * abs(excess) > 2 * count * max(best, 4.0) and count > 2:  # a bound, which saves the log
                ratio = excess - count * np.log1p(excess / count)
                if ratio > best:
                    best, best_age = ratio, age
    return best, best_age


@kernel
def _eligible(evidence: Floats, ages: Ints, largest: int, taken: Floats, threshold: float, leaks: Floats) -> Floats:
    """`largest` is the flat index of the largest evidence."""
    out = np.zeros(evidence.shape)
    # What is left most strongly leaks too, even where it cannot itself be told from a leak.
    strongest = largest // evidence.shape[1]
    its_z = max(evidence[strongest, largest % evidence.shape[1]], 0.0) ** 0.5
    for j in range(len(evidence)):
        for kind in range(evidence.shape[1]):
            if evidence[j, kind] < min(threshold, _SAME_VARIABLE_Z) ** 2 - _PENALTIES[kind]:
                continue
            needed, leak = threshold, its_z * max(leaks[j, strongest], leaks[strongest, j])
            for variable, age, z in taken:
                source = int(variable)
                shared = min((ages[j, kind] + 1) / (min(age, WINDOW) + 1), 1) ** 0.5
                leak = max(leak, z * shared * leaks[j, source])
                needed = min(needed, _SAME_VARIABLE_Z) if source == j else needed
            if evidence[j, kind] + _PENALTIES[kind] > (needed + leak) ** 2:
                out[j, kind] = evidence[j, kind]
    return out


@kernel
def _overlap(rows: Ints, shape: Floats, other_rows: Ints, other_shape: Floats, precision: Floats) -> float:
    total = 0.0
    for a in range(len(rows)):
        for b in range(len(other_rows)):
            weight = precision[rows[a], other_rows[b]]
            if weight:
                for t in range(len(shape)):
                    total += shape[t, a] * weight * other_shape[t, b]
    return total


@kernel
def _match(scores: Floats, rows: Ints, shape: Floats) -> float:
    total = 0.0
    for a in range(len(rows)):
        for t in range(len(shape)):
            total += shape[t, a] * scores[rows[a], t]
    return total


@kernel
def _subtract(scores: Floats, present: Flags, rows: Ints, shape: Floats, size: float, precision: Floats) -> None:
    for a in range(len(rows)):
        for j in range(len(scores)):
            for t in range(len(shape) if precision[rows[a], j] else 0):
                scores[j, t] -= present[t, j] * size * precision[rows[a], j] * shape[t, a]


@kernel
def _discount(
    scores: Floats, present: Flags, variable: int, age: int, unit: float, reach: Reach, precision: Floats
) -> float:
    """Take a noisy variable out of the scores since its onset, trust less what reads it, and return its variance."""
    start = max(scores.shape[1] - 1 - age, 0)
    steps, own, alone = range(start, scores.shape[1]), scores[variable].copy(), precision[variable, variable]
    squares, count = 0.0, 0
    for t in steps:
        squares += (own[t] * unit) ** 2
        count += present[t, variable]
    extra = max(squares / max(count, 1) - 1, 0.0) / alone
    for j in range(len(scores)):
        passed_on = 0.0
        for tap in range(reach.first[variable], reach.first[variable + 1]):
            if reach.row[tap] != variable:
                passed_on += extra * (reach.weight[tap] * precision[reach.row[tap], j]) ** 2
        if passed_on or precision[j, variable]:
            for t in steps:
                scores[j, t] -= present[t, j] * own[t] * precision[j, variable] / alone
                scores[j, t] /= np.sqrt(1 + passed_on / precision[j, j])
    for t in steps:
        present[t, variable] = False
    return 1 + extra
