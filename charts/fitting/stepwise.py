"""Stepwise regression on cross-products, which every sensor of a plant can share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints

_FEWEST_ROWS, _MOST_ROWS = 4000, 30_000
_MOST_WORK = 1e11  # rows times candidates squared
_SMALLEST_GAIN = 0.002  # of the residual variance; a long history makes every trifle significant


class CrossProducts:
    """The centred cross-products of the rows of `design` (candidates, steps), each worked out when it is asked for.

    A sensor with outages takes those of the whole history, less what its missing steps added. That way no pattern of
    gaps needs a matrix of its own.
    """

    def __init__(self, design: Floats, whole: "CrossProducts | None" = None) -> None:
        """With `whole`, these are the products of its steps without those of `design`."""
        self._design, self._whole, self._gram = design, whole, np.zeros(0)
        self.steps: int = whole.steps - design.shape[1] if whole else design.shape[1]
        self._sums: Floats = whole._sums - design.sum(axis=1) if whole else design.sum(axis=1)

    @classmethod
    def of(cls, filled: Floats, candidates: Ints, rows: Ints) -> "CrossProducts":
        """`candidates` are rows of (column, lag) of `filled` (columns, steps)."""
        design = np.empty((len(candidates), len(rows)))
        for i, (column, lag) in enumerate(candidates):
            np.take(filled[column], rows - lag, out=design[i], mode="clip")
        design -= design.sum(axis=1, keepdims=True) / max(len(rows), 1)
        return cls(design)

    def shared(self) -> "CrossProducts":
        """Work them all out now, which pays where many sensors will ask."""
        self._gram = self._design @ self._design.T
        return self

    def without(self, steps: Flags) -> "CrossProducts":
        return CrossProducts(self._design[:, steps], self)

    @cached_property
    def diagonal(self) -> Floats:
        squares = np.einsum("ij,ij->i", self._design, self._design)
        squares = self._whole.diagonal - squares if self._whole else squares
        return np.maximum(squares - self._sums**2 / max(self.steps, 1), 0)

    def row(self, i: int) -> Floats:
        products = self._gram[i] if len(self._gram) else self._design @ self._design[i]
        products = self._whole.row(i) - products if self._whole else products
        return products - self._sums * self._sums[i] / max(self.steps, 1)

    def among(self, indices: Sequence[int]) -> Floats:
        own, sums = self._design[indices], self._sums[indices]
        products = self._gram[np.ix_(indices, indices)] if len(self._gram) else own @ own.T
        products = self._whole.among(indices) - products if self._whole else products
        return products - np.outer(sums, sums) / max(self.steps, 1)


def even_sample(rows: Flags, candidates: int) -> Ints:
    """As many of the rows as it takes to choose among so many candidates, and as can be afforded."""
    found = np.flatnonzero(rows)
    most = int(np.clip(_MOST_WORK / candidates**2, _FEWEST_ROWS, _MOST_ROWS))
    return found[np.linspace(0, len(found) - 1, min(len(found), most)).astype(int)]


def select(products: CrossProducts, target: int, ranks: Ints, own_past: int | None = None) -> tuple[set[int], float]:
    """Add the best candidate while it pays its price in the extended BIC, then drop those that have become idle.

    ranks: 0 for a candidate that is not allowed. A candidate's price grows with the number of its rank or lower.
    own_past: a candidate that is always taken.
    Gives the chosen candidates, and the sum of squares that they leave.
    """
    if not ranks.any():
        return set(), 0.0
    rows, total = products.steps, products.diagonal
    choices = np.bincount(ranks).cumsum() - (ranks == 0).sum()
    prices = np.maximum((np.log(max(rows, 2)) + 2 * np.log(np.maximum(choices, 1))) / max(rows, 1), _SMALLEST_GAIN)
    price = np.where(ranks > 0, prices[ranks], np.inf)
    left, cross = total.copy(), products.row(target)  # of each candidate, what the chosen ones do not explain
    chosen: list[int] = []
    basis = np.zeros((0, len(total)))
    while len(chosen) < rows // 10 and left[target] > 1e-10 * total[target]:
        free = left > 1e-9 * total + 1e-12 * rows
        explained = np.where(free, cross**2 / np.where(free, left, 1) / left[target], 0)
        gains = -np.log1p(-np.minimum(explained, 1 - 1e-12)) - price
        # Among copies of one signal the earliest wins, whatever the rounding.
        best = int((gains >= gains.max() - 1e-7).argmax())
        if not chosen and own_past is not None and free[own_past]:
            best = own_past
        elif gains[best] <= 0:
            break
        direction = (products.row(best) - basis[:, best] @ basis) / np.sqrt(left[best])
        basis, left, cross = np.vstack([basis, direction]), left - direction**2, cross - direction * direction[target]
        chosen.append(best)
    while len(chosen) > 1:
        gram = products.among([*chosen, target])
        inverse = np.linalg.inv(gram[:-1, :-1])
        weights = inverse @ gram[:-1, -1]
        residual = max(total[target] - weights @ gram[:-1, -1], 1e-10 * total[target])
        losses = (np.log1p(weights**2 / np.diag(inverse) / residual) - price[chosen])[1:]
        if losses.min() > 0:
            break
        del chosen[1 + int(losses.argmin())]
    return set(chosen), float(left[target])


def residual_covariance(products: CrossProducts, targets: Sequence[int], chosen: Sequence[set[int]]) -> Floats:
    """The cross-products of what each target's `chosen` candidates leave of it."""
    involved = sorted(set(targets).union(*chosen))
    gram, filters = products.among(involved), np.zeros((len(targets), len(involved)))
    for row, target, own in zip(filters, np.searchsorted(involved, targets), chosen, strict=True):
        regressors = np.searchsorted(involved, sorted(own))
        row[regressors] = -np.linalg.lstsq(gram[np.ix_(regressors, regressors)], gram[regressors, target])[0]
        row[target] = 1
    return filters @ gram @ filters.T
