"""Which known fault a signature looks like, if any. A wrong name is worse than none."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from stagewatch.charts.core.alarms import Resemblance
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.charts.known.signatures import Signature, columns_of, directions

SIMILAR = 0.85  # the least similarity that gives a name
STILL_SIMILAR = 0.7  # and that keeps one, so that a name does not come and go
_MARGIN = 0.05  # by which it must beat every other name
_LEAST_PART = 0.1  # of an example's direction, in the sensors that the episode blames


class FaultCatalogue:
    """The `faults` as arrays. Any number of lines may share it."""

    def __init__(self, faults: KnownFaults) -> None:
        self.faults, self._listed = faults, {fault.name: fault for fault in faults.listed()}
        self._rows = [
            (name, example, signature)
            for name, own in faults.by_name().items()
            for example in own
            for signature in example.signatures
        ]
        self._columns = columns_of([signature for *_, signature in self._rows])
        self._names = np.array([name for name, *_ in self._rows], object)

    def match(
        self, signature: Signature, blamed: Collection[str], least: float = SIMILAR, name: str | None = None
    ) -> Resemblance | None:
        """The fault that is similar enough, and plainly the most similar. With a `name`, only that one is tried."""
        if not (signature and self._rows):
            return None
        similarities = self._similarities(signature, blamed)
        best = int(np.where(self._names == name if name else True, similarities, -1).argmax())
        found, example, _ = self._rows[best]
        rival = similarities[self._names != found].max(initial=0)
        if similarities[best] < max(least, rival + _MARGIN * (not name)) or found != (name or found):
            return None
        return Resemblance(found, round(float(similarities[best]), 2), example.seen, self._listed[found].advice)

    def similar_names(self, signature: Signature) -> set[str]:
        if not (signature and self._rows):
            return set()
        return set(self._names[self._similarities(signature, [signature[0].name]) >= SIMILAR])

    @cached_property
    def _directions(self) -> Floats:
        return directions([signature for *_, signature in self._rows], self._columns)

    def _similarities(self, signature: Signature, blamed: Collection[str]) -> Floats:
        own = columns_of([signature])
        (direction,) = directions([signature], own)
        shared = [name for name in own if name in self._columns]
        known = self._directions[:, [self._columns[name] for name in shared]]
        similarities = (known * direction[[own[name] for name in shared]]).sum(axis=(1, 2))
        for i, (_, example, _) in enumerate(self._rows):
            if unseen := [own[name] for name in example.unseen if name in own]:
                similarities[i] /= np.sqrt(max(1 - (direction[unseen] ** 2).sum(), 0.25))
        # A line's signature may be that of another episode which is open at the same time.
        part = np.linalg.norm(known[:, [name in blamed for name in shared]], axis=(1, 2))
        return np.where(part >= _LEAST_PART, np.minimum(similarities, 1), 0)
