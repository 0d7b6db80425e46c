"""Which known fault a signature looks like, if any. A wrong name is worse than none."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from stagewatch.charts.core.alarms import Resemblance
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.charts.known.signatures import Signature, SignatureSpace

SIMILAR = 0.87  # the least similarity that gives a name
STILL_SIMILAR = 0.7  # and that keeps one, so that a name does not come and go
_MARGIN = 0.05  # by which it must beat every other name
_LEAST_PART = 0.1  # of an example's direction, in the sensors that the episode blames


class FaultCatalogue:
    """Any number of lines may share it, whatever their models."""

    def __init__(self, faults: KnownFaults) -> None:
        self.faults, self.listed = faults, {fault.name: fault for fault in faults.listed()}
        self._rows = [
            (name, example, signature)
            for name, own in faults.by_name().items()
            for example in own
            for signature in example.signatures
        ]
        self._names = np.array([name for name, *_ in self._rows], object)
        self._directions = WeakKeyDictionary[SignatureSpace, Floats]()

    def __reduce__(self) -> tuple[type, tuple[KnownFaults]]:
        return FaultCatalogue, (self.faults,)

    def match(
        self,
        space: SignatureSpace,
        signature: Signature,
        blamed: Sequence[int],
        least: float = SIMILAR,
        name: str | None = None,
        line: str | None = None,
    ) -> Resemblance | None:
        """The fault that is similar enough, and plainly the most similar. One that has this `name` needs no margin.

        With a `line`, only the examples from that line count.
        """
        if not (signature and self._rows):
            return None
        similarities = self._similarities(space, signature)
        if line is not None:
            similarities *= [example.line == line for _, example, _ in self._rows]
        found, example, _ = self._rows[best := int(similarities.argmax())]
        rival = similarities[self._names != found].max(initial=0)
        if similarities[best] < least or not (found == name if name else similarities[best] >= rival + _MARGIN):
            return None
        if np.linalg.norm(self._directions[space][best, list(blamed)]) < _LEAST_PART:
            return None  # the line's signature is that of another episode, which is open at the same time
        return Resemblance(found, round(float(similarities[best]), 2), example.seen, self.listed[found].advice)

    def similar_names(self, space: SignatureSpace, signature: Signature) -> set[str]:
        if not self._rows:
            return set()
        return set(self._names[self._similarities(space, signature) >= SIMILAR])

    def _similarities(self, space: SignatureSpace, signature: Signature) -> Floats:
        if space not in self._directions:
            self._directions[space] = np.array([self._direction(space, row) for row in range(len(self._rows))])
        known, direction = self._directions[space], space.direction(signature)
        similarities = np.einsum("ijk,jk->i", known, direction)
        for row, (_, example, _) in enumerate(self._rows):
            if example.unseen:  # those sensors count neither way, unless most of the fault is in them
                similarities[row] /= np.sqrt(max(1 - (direction[_columns(space, example.unseen)] ** 2).sum(), 0.5))
        return np.minimum(similarities, 1)

    def _direction(self, space: SignatureSpace, row: int) -> Floats:
        _, example, signature = self._rows[row]
        direction = space.direction(signature)
        direction[_columns(space, example.unseen)] = 0
        return direction / (np.linalg.norm(direction) or 1)


def _columns(space: SignatureSpace, names: Sequence[str]) -> list[int]:
    return [space.columns[name] for name in names if name in space.columns]
