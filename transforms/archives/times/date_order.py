"""Whether `03/04/2026` is in April or in March, from the other dates of the same files."""

from collections.abc import Iterable

import numpy as np

from stagewatch.transforms.archives.times.stamps import DAY, ORDERS, UNREADABLE, Stamps, days_of

_OVERNIGHT = 6 * 3_600_000  # the longest gap that still shows readings running on into the next day


class DateEvidence:
    """The loose dates seen so far, each with its first and last time of day."""

    def __init__(self) -> None:
        self._clocks: dict[tuple[int, ...], tuple[int, int]] = {}
        self._dotted = True

    def decide(self, batches: Iterable[Stamps]) -> tuple[str | None, str]:
        """Read until the order is certain. Returns it, or None, and the ground for it if it is only likely."""
        for stamps in batches:
            self._add(stamps)
            if len(possible := self._possible()) == 1:
                return next(iter(possible)), ""
            if {"day_first", "month_first"} - possible.keys() and len(overnight := self._overnight(possible)) == 1:
                return overnight[0], ""
        possible = self._possible()
        if len({days.tobytes() for days in possible.values()}) == 1:
            return next(iter(possible)), ""
        if len(overnight := self._overnight(possible)) == 1:
            return overnight[0], "" if self._dotted and overnight == ["day_first"] else "only then do the days join up"
        usual = {order: days.tobytes() for order, days in possible.items() if order != "year_first"}
        ground = "the year is usually last" if "year_first" in possible else ""
        if len(set(usual.values())) == 1 or (self._dotted and "day_first" in usual):
            return next(iter(usual)), ground
        return None, ""

    def _add(self, stamps: Stamps) -> None:
        rows = np.flatnonzero(stamps.loose & stamps.readable)
        self._dotted &= bool(stamps.dotted[rows].all())
        first, second, third = stamps.date[:, rows]
        _, examples, groups = np.unique((third * 100 + second) * 100 + first, return_index=True, return_inverse=True)
        earliest, latest = np.full(len(examples), 2 * DAY), np.full(len(examples), -DAY)
        np.minimum.at(earliest, groups, stamps.clock[rows])
        np.maximum.at(latest, groups, stamps.clock[rows])
        for row, low, high in zip(rows[examples], earliest.tolist(), latest.tolist(), strict=True):
            key = (*stamps.date[:, row].tolist(), bool(stamps.short_year[row]))
            known = self._clocks.get(key, (low, high))
            self._clocks[key] = min(low, known[0]), max(high, known[1])

    def _possible(self) -> dict[str, np.ndarray]:
        """The orders under which the most dates exist, with the days that they give."""
        dates = np.array(list(self._clocks), np.int64).reshape(-1, 4).T
        short_year = dates[3].astype(bool)
        days = {order: days_of(dates[:3], np.ones_like(short_year), short_year, order) for order in ORDERS}
        valid = {order: np.count_nonzero(days[order] != UNREADABLE) for order in ORDERS}
        return {order: days[order] for order in ORDERS if valid[order] == max(valid.values())}

    def _overnight(self, possible: dict[str, np.ndarray]) -> list[str]:
        """The orders under which the readings of some day run on into the next."""
        found = []
        for order, days in possible.items():
            clocks = dict(zip(days.tolist(), self._clocks.values(), strict=True))
            if any(
                day + 1 in clocks and clocks[day + 1][0] + DAY - last <= _OVERNIGHT for day, (_, last) in clocks.items()
            ):
                found.append(order)
        return found
