"""A fault's signature says, in the sensors' own units, how far it shifts each and how much noise it adds.

So it outlasts the model that measured it. Two signatures are compared by the residuals that they would give in the
present model. Those grow in proportion to the fault, so their cosine does not depend on its size.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from stagewatch.charts.core.alarms import Trait
from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel
from stagewatch.charts.known.examples import MOST_TRAITS
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.effects import among_sensors
from stagewatch.charts.models.levels import LevelModel

Signature = tuple[Trait, ...]
_POWER = 2 / 3  # below 1, so that the lesser sensors can tell apart two faults that move the same one most
_WEIGHTS = np.array([1, 1, 1.5, 1.5])  # a shift shows in more residuals than noise does
_COVERED = 0.9  # the similarity at which one signature stands for another
_LEAST_SHARE = 0.05  # of an example, that a signature must stand for
_MOST_COMPARED = 500


@kernel
def moments(rows: Floats) -> tuple[Ints, Floats, Floats]:
    """The count, mean and spread of each column's finite values. The spread is about a line, so a ramp has none."""
    columns = rows.shape[1]
    count, mean, middle = np.zeros(columns, np.int64), np.zeros(columns), np.zeros(columns)
    for t in range(len(rows)):
        for j in range(columns):
            present = abs(rows[t, j]) < np.inf
            count[j] += present
            mean[j] += rows[t, j] if present else 0
            middle[j] += t * present
    for j in range(columns):
        mean[j], middle[j] = mean[j] / max(count[j], 1), middle[j] / max(count[j], 1)
    spread, along, span = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    for t in range(len(rows)):
        for j in range(columns):
            present = abs(rows[t, j]) < np.inf
            value, time = rows[t, j] - mean[j] if present else 0.0, (t - middle[j]) * present
            spread[j], along[j], span[j] = spread[j] + value**2, along[j] + time * value, span[j] + time**2
    for j in range(columns):
        spread[j] = np.sqrt(max(spread[j] - along[j] ** 2 / max(span[j], 1e-9), 0.0) / max(count[j], 1))
    return count, mean, spread


@inner
def beyond(values: Floats, chance: Floats) -> Floats:
    """What is left of `values` without the part that `chance` accounts for."""
    return np.sign(values) * np.sqrt(np.maximum(values**2 - chance**2, 0.0))


class SignatureSpace:
    """That of one model, whose watched sensors have these `names`. `movement` is as in `ModeModel`."""

    def __init__(self, names: Sequence[str], cascade: Cascade, levels: LevelModel, movement: Floats) -> None:
        self.names, self.columns = names, {name: j for j, name in enumerate(names)}
        self._cascade, self._movement = cascade, movement
        self._scales = np.array([levels.scale, cascade.scale[: cascade.sensors]] * 2)

    def signature(self, errors: Floats) -> Signature:
        """`errors`: (4, sensors), standardised, in the order of a `Trait`: the residuals' shifts and added noise.

        It has the sensors in which the fault shows most. The others only follow those that predict them.
        """
        sizes = (errors**2).sum(axis=0)
        shown = [j for j in (-sizes).argsort(kind="stable")[:MOST_TRAITS].tolist() if 0 < sizes[j] < np.inf]
        parts = (errors * self._scales).take(shown, axis=1)
        parts[0] = self._movement.take(shown, axis=0).take(shown, axis=1) @ parts[0]
        rounded = ([float(f"{value:.5g}") if value else 0.0 for value in own] for own in parts.T.tolist())
        return tuple(Trait(self.names[j], *own) for j, own in zip(shown, rounded, strict=True))

    def settled(self, shifts: Floats) -> Floats:
        """The `errors` of a fault that has shifted the standardised level residuals so far, and now stands still."""
        cascade, errors = self._cascade, np.zeros((4, len(shifts)))
        moved = self._movement @ (shifts * self._scales[0]) / self._scales[1]
        errors[:2] = shifts, moved - among_sensors(cascade.taps, cascade.sensors) @ moved
        return errors

    def errors(self, signature: Signature) -> Floats:
        """Those that a signature gives in this model. They are zero if its first sensor is not watched."""
        errors = np.zeros((4, len(self.names)))
        if signature and signature[0].name in self.columns:
            traits = {self.columns[each.name]: astuple(each)[1:] for each in signature if each.name in self.columns}
            shown, parts = list(traits), np.array([*traits.values()], float).T
            parts[0] = np.linalg.solve(self._movement[np.ix_(shown, shown)], parts[0])
            errors[:, shown] = parts / self._scales[:, shown]
        return errors

    def size(self, signature: Signature) -> float:
        return float(np.linalg.norm(self.errors(signature)))

    def direction(self, signature: Signature) -> Floats:
        """(sensors, 4), of length 1, so that the product of two is their similarity."""
        weighted = self.errors(signature).T * _WEIGHTS
        found = np.sign(weighted) * np.abs(weighted) ** _POWER
        return np.nan_to_num(found / (np.linalg.norm(found) or 1))

    def typical(self, signatures: Sequence[Signature]) -> list[Signature]:
        """Those that stand for most of these, the most typical first. The larger count for more."""
        given = [each for each in signatures if each]
        given, chosen = given[:: len(given) // _MOST_COMPARED + 1], list[Signature]()
        flat = np.array([self.direction(each).ravel() for each in given]).reshape(len(given), 4 * len(self.names))
        similarity, left = flat @ flat.T, np.array([self.size(each) for each in given])
        covers, least = np.where(similarity >= _COVERED, similarity, 0), _LEAST_SHARE * left.sum()
        while left.any() and ((gains := covers @ left).max() > least or not chosen):
            chosen.append(given[best := int(gains.argmax())])
            left[covers[best] > 0] = 0
        return chosen
