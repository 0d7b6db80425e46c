"""Standardised samples, and the in-control distribution that they are judged against."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel

_WIDE_BLOCK = 32  # variables
_MANY_ROWS = 8  # that repay laying a matrix out by its diagonals


@dataclass(frozen=True)
class Taps:
    """A sparse linear filter: output `row` at step t is the sum of `weight * input[t - lag, column]`. Sorted by row."""

    row: Ints
    column: Ints
    lag: Ints
    weight: Floats

    @classmethod
    def identity(cls, variables: int) -> "Taps":
        index = np.arange(variables)
        return cls(index, index, np.zeros(variables, np.int64), np.ones(variables))


@dataclass(frozen=True)
class Reference:
    """In control, samples have mean 0, variance 1 and this correlation.

    correlation: (variables, variables), positive definite.
    bounds: (stages + 1,); stage k holds the variables from `bounds[k]` up to `bounds[k + 1]`, possibly none.
    taps: the filter that turns an error in the sensors into samples, which gives sensor faults their signatures.
    upstream: (stages, stages); entry [k, j] is 1 where stage j feeds stage k directly.
    """

    correlation: Floats
    bounds: Ints
    taps: Taps
    upstream: Ints
    stage_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, correlation: Floats, bounds: Ints | None = None) -> "Reference":
        """Samples that are independent over time, in a chain of stages: one a variable, unless `bounds` is given."""
        bounds = np.arange(len(correlation) + 1) if bounds is None else np.asarray(bounds, np.int64)
        chain = np.eye(len(bounds) - 1, k=-1, dtype=np.int64)
        return cls(np.asarray(correlation, float), bounds, Taps.identity(len(correlation)), chain)

    @property
    def variables(self) -> int:
        return len(self.correlation)

    @property
    def stages(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def groups(self) -> Ints:
        """The bounds of the smallest runs of variables that are uncorrelated with all others."""
        index = np.arange(self.variables)
        reach = np.maximum.accumulate(((self.correlation != 0) * index).max(axis=1, initial=0))
        return np.r_[0, index[reach == index] + 1]

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation."""
        return self._power(-1)

    @cached_property
    def whitener(self) -> Floats:
        """The symmetric root of the precision, which keeps each whitened variable closest to its original."""
        return self._power(-0.5)

    def _power(self, exponent: float) -> Floats:
        result = np.zeros_like(self.correlation)
        for start, end in pairwise(self.groups):
            values, vectors = np.linalg.eigh(self.correlation[start:end, start:end])
            result[start:end, start:end] = (vectors * values**exponent) @ vectors.T
        return result


class Samples:
    """A block of samples, and the views of it that charts share. Each is (steps, variables), and NaN where missing."""

    def __init__(self, values: Floats, reference: Reference) -> None:
        self.values = np.ascontiguousarray(values, np.float64)
        self.reference = reference

    @cached_property
    def whitened(self) -> Floats:
        """Independent and of unit variance, in control."""
        return self._times(self.reference.whitener)

    @cached_property
    def weighted(self) -> Floats:
        """The precision times each sample: entry j is the evidence that variable j alone has moved."""
        return self._times(self.reference.precision)

    def _times(self, matrix: Floats) -> Floats:
        reference = self.reference
        if len(reference.groups) > reference.variables:
            return self.values
        return multiply(self.values, matrix, reference.precision, reference.groups)


@kernel
def multiply(values: Floats, matrix: Floats, precision: Floats, groups: Ints) -> Floats:
    """Multiply each row by a symmetric block-diagonal matrix. A missing value stands at its mean given the others.

    Many rows go diagonal by diagonal, where the blocks are too narrow for their own loops to be vectorised. Either way
    the terms are added in the same order.
    """
    variables, reach = values.shape[1], 0
    for group in range(len(groups) - 1):
        reach = max(reach, groups[group + 1] - groups[group] - 1)
    by_diagonals = reach < _WIDE_BLOCK and len(values) >= _MANY_ROWS
    diagonals = np.zeros((2 * reach + 1 if by_diagonals else 0, variables))
    for i in range(variables if by_diagonals else 0):
        for j in range(max(i - reach, 0), min(i + reach + 1, variables)):
            diagonals[j - i + reach, i] = matrix[j, i]
    out, padded, noise = np.empty_like(values), np.zeros(variables + 2 * reach), np.empty(variables)
    row = padded[reach : reach + variables]
    for t in range(len(values)):
        missing = False
        for j in range(variables):
            row[j] = values[t, j]
            out[t, j] = row[j] - row[j]  # zero, but it keeps a NaN
            missing |= np.isnan(row[j])
        for group in range(len(groups) - 1 if missing else 0):
            start, end, missing = groups[group], groups[group + 1], False
            for j in range(start, end):
                noise[j] = np.inf if np.isnan(row[j]) else 0.0
                missing |= np.isnan(row[j])
            if missing:
                complete(row[start:end], precision[start:end, start:end], noise[start:end])
        for d in range(np.uint64(len(diagonals))):
            for i in range(np.uint64(variables)):
                out[t, i] += diagonals[d, i] * padded[d + i]
        for group in range(0 if by_diagonals else len(groups) - 1):
            block = range(np.uint64(groups[group]), np.uint64(groups[group + 1]))
            for j in block:
                value = row[j]
                for i in block:
                    out[t, i] += matrix[j, i] * value
    return out


@inner
def complete(row: Floats, precision: Floats, noise: Floats) -> None:
    """Replace uncertain entries of `row` by their means given the whole row.

    `noise` is the variance of the error in each entry: 0 for a sound one, infinite for a missing one. The change d
    to the uncertain entries m solves (P[m, m] + diag(1 / noise)) d = -(P row)[m].
    """
    uncertain, count = np.empty(len(noise), np.int64), 0
    for i in range(len(noise)):
        uncertain[count] = i
        count += noise[i] != 0
        if np.isinf(noise[i]):
            row[i] = 0.0
    system, changes = np.zeros((count, count + 1)), False
    for a in range(count):
        for b in range(count):
            system[a, b] = precision[uncertain[a], uncertain[b]]
        system[a, a] += 1 / noise[uncertain[a]]
        for j in range(len(row)):
            system[a, count] -= precision[uncertain[a], j] * row[j]
        changes |= system[a, count] != 0
    if not changes:
        return
    for a in range(count):  # positive definite, so Gauss-Jordan needs no pivoting
        for b in range(count):
            if b != a:
                factor = system[b, a] / system[a, a]
                for c in range(a, count + 1):
                    system[b, c] -= factor * system[a, c]
    for a in range(count):
        row[uncertain[a]] += system[a, count] / system[a, a]
