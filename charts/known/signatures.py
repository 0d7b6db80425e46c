"""A fault's signature says, in the sensors' own units, how far it shifts each and how much noise it adds.

So it outlasts the model that measured it. Two signatures are compared by the residuals that they would give in the
present model. Those grow in proportion to the fault, so their cosine does not depend on its size.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stagewatch.charts.core.alarms import Trait
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.known.examples import MOST_SIGNATURES, MOST_TRAITS
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.effects import among_sensors
from stagewatch.charts.models.levels import LevelModel

Signature = tuple[Trait, ...]
_POWER = 2 / 3  # below 1, so that the lesser sensors can tell apart two faults that move the same one most
_COVERED = 0.9  # the similarity at which one signature stands for another
_LEAST_SHARE = 0.05  # of an example's time, that a signature must stand for
_MOST_COMPARED = 500


def moments(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """The count, mean and spread of each column's finite values. The spread is about a line, so a ramp has none."""
    present = np.isfinite(rows)
    count = present.sum(axis=0)
    times = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) * present
    values, shared = np.where(present, rows, 0.0).astype(float), np.maximum(count, 1)
    mean = values.sum(axis=0) / shared
    values, times = (values - mean) * present, (times - times.sum(axis=0) / shared) * present
    along = (times * values).sum(axis=0) ** 2 / np.maximum((times**2).sum(axis=0), 1e-9)
    return count, mean, np.sqrt(np.maximum((values**2).sum(axis=0) - along, 0) / shared)


def beyond(values: Floats, chance: Floats) -> Floats:
    """What is left of `values` without the part that `chance` accounts for."""
    return np.sign(values) * np.sqrt(np.maximum(values**2 - chance**2, 0))


class SignatureSpace:
    """That of one model, whose watched sensors have these `names`. `movement` is as in `ModeModel`."""

    def __init__(self, names: Sequence[str], cascade: Cascade, levels: LevelModel, movement: Floats) -> None:
        self.names, self.columns = names, {name: j for j, name in enumerate(names)}
        self._cascade, self._movement = cascade, movement
        self._scales = np.array([levels.scale, levels.scale, cascade.scale[: cascade.sensors]])

    def signature(self, errors: Floats) -> Signature:
        """`errors`: (3, sensors), standardised; the level residuals' shift and added noise, and the one-step noise.

        It has the sensors in which the fault shows most. The others only follow those that predict them.
        """
        sizes = np.linalg.norm(errors, axis=0)
        shown = [j for j in np.argsort(-sizes, kind="stable")[:MOST_TRAITS].tolist() if 0 < sizes[j] < np.inf]
        parts = (errors * self._scales)[:, shown]
        parts[0] = self._movement[np.ix_(shown, shown)] @ parts[0]
        rounded = ((float(f"{value:.5g}") for value in own) for own in parts.T.tolist())
        return tuple(Trait(self.names[j], *own) for j, own in zip(shown, rounded, strict=True))

    def direction(self, signature: Signature) -> Floats:
        """(sensors, 4), of length 1, so that the product of two is their similarity.

        It is zero if the sensor in which the fault shows most is not watched.
        """
        found = np.zeros((len(self.names), 4))
        if not signature or signature[0].name not in self.columns:
            return found
        traits = {self.columns[trait.name]: trait for trait in signature if trait.name in self.columns}
        shown, parts = list(traits), np.array([(t.shift, t.noise, t.step_noise) for t in traits.values()]).T
        parts[0] = np.linalg.solve(self._movement[np.ix_(shown, shown)], parts[0])
        found[shown, :3], found[:, 3] = (parts / self._scales[:, shown]).T, self._one_step[:, shown] @ parts[0]
        found = np.sign(found) * np.abs(found) ** _POWER
        return np.nan_to_num(found / (np.linalg.norm(found) or 1))

    def typical(self, signatures: Sequence[Signature]) -> tuple[Signature, ...]:
        """A few that stand for most of these, the most typical first."""
        given = [each for each in signatures if each]
        if not (given := given[:: len(given) // _MOST_COMPARED + 1]):
            return ()
        flat = np.array([self.direction(each).ravel() for each in given])
        similarity, left, chosen = flat @ flat.T, np.ones(len(given), bool), list[Signature]()
        covers = np.where(similarity >= _COVERED, similarity, 0)
        while len(chosen) < MOST_SIGNATURES:
            gains = covers[:, left].sum(axis=1)
            if chosen and gains.max() < _LEAST_SHARE * len(given):
                break
            chosen.append(given[best := int(gains.argmax())])
            left &= covers[best] == 0
        return tuple(chosen)

    @cached_property
    def _one_step(self) -> Floats:
        """(sensors, sensors): the row's one-step residual, once all has settled, for a unit error in a level."""
        moved = self._movement / self._scales[2, :, None]
        return moved - among_sensors(self._cascade.taps, self._cascade.sensors) @ moved
