"""A fault's signature: how far it shifts each sensor's two residuals, and how much noise it adds to them.

Each of those grows in proportion to the fault, so the cosine of two signatures does not depend on its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Trait
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.known.examples import MOST_SIGNATURES, MOST_TRAITS

Signature = tuple[Trait, ...]
_POWER = 2 / 3  # below 1, so that the lesser sensors can tell apart two faults that move the same one most
_COVERED = 0.9  # the similarity at which one signature stands for another
_LEAST_SHARE = 0.05  # of an example's time, that a signature must stand for
_MOST_COMPARED = 500


class Moments(NamedTuple):
    """Of each column's finite values. `spread` is about a straight line, so that a fault's speed does not count."""

    counts: Floats
    mean: Floats
    spread: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Moments":
        present = np.isfinite(rows)
        count = present.sum(axis=0)
        times = np.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1)) * present
        values, shared = np.where(present, rows, 0.0).astype(float), np.maximum(count, 1)
        mean = values.sum(axis=0) / shared
        values, times = (values - mean) * present, (times - times.sum(axis=0) / shared) * present
        along = (times * values).sum(axis=0) ** 2 / np.maximum((times**2).sum(axis=0), 1e-9)
        return cls(count, mean, np.sqrt(np.maximum((values**2).sum(axis=0) - along, 0) / shared))


def beyond(values: Floats, chance: Floats) -> Floats:
    """What is left of `values` without the part that `chance` accounts for."""
    return np.sign(values) * np.sqrt(np.maximum(values**2 - chance**2, 0))


def signature(names: Sequence[str], parts: Floats) -> Signature:
    """`parts`: (4, sensors), in the order of a `Trait`'s numbers. It keeps the sensors that moved most."""
    sizes = np.linalg.norm(parts, axis=0)
    moved = [j for j in np.argsort(-sizes, kind="stable")[:MOST_TRAITS].tolist() if 0 < sizes[j] < np.inf]
    return tuple(Trait(names[j], *(float(f"{value:.3g}") for value in parts[:, j].tolist())) for j in moved)


def directions(signatures: Sequence[Signature], columns: dict[str, int]) -> Floats:
    """(signatures, columns, 4), each of length 1, so that the product of two is their similarity."""
    found = np.zeros((len(signatures), len(columns), 4))
    for i, traits in enumerate(signatures):
        for trait in traits:
            found[i, columns[trait.name]] = trait.step_shift, trait.level_shift, trait.step_noise, trait.level_noise
    found = np.sign(found) * np.abs(found) ** _POWER
    return found / np.maximum(np.linalg.norm(found, axis=(1, 2), keepdims=True), 1e-30)


def columns_of(signatures: Sequence[Signature]) -> dict[str, int]:
    return {name: j for j, name in enumerate(dict.fromkeys(trait.name for each in signatures for trait in each))}


def typical(signatures: Sequence[Signature]) -> tuple[Signature, ...]:
    """A few that stand for most of these, the most typical first."""
    given = [each for each in signatures if each]
    if not (given := given[:: len(given) // _MOST_COMPARED + 1]):
        return ()
    flat = directions(given, columns_of(given)).reshape(len(given), -1)
    similarity, left, chosen = flat @ flat.T, np.ones(len(given), bool), list[Signature]()
    covers = np.where(similarity >= _COVERED, similarity, 0)
    while len(chosen) < MOST_SIGNATURES:
        gains = covers[:, left].sum(axis=1)
        best = len(given) - 1 - int(gains[::-1].argmax())  # of two alike, the later rests on more readings
        if chosen and gains[best] < _LEAST_SHARE * len(given):
            break
        chosen.append(given[best])
        left &= covers[best] == 0
    return tuple(chosen)
