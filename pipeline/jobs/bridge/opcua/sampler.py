"""From the changes that a server reports to a value for every step. Live readings and history take the same way."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from stagewatch.charts.core.times import nearest_step


class TagReading(NamedTuple):
    """`value` is None if it is unusable. `status` is empty if it is good, and else OPC UA's name for it."""

    time: int
    value: float | str | None
    status: str = ""


class SampledStep(NamedTuple):
    """`readings` are by tag, and valid only until the next step is taken."""

    number: int
    readings: Mapping[int, TagReading]


class Sampler:
    """In a step, a tag's latest reading counts, and of equal times the last one. It then holds until the next."""

    def __init__(self, period: int, first_step: int) -> None:
        self.period, self.next_step = period, first_step
        self._held: dict[int, TagReading] = {}
        self._changes: dict[int, dict[int, TagReading]] = {}
        self._last_change: int | None = None

    def start_of(self, step: int) -> int:
        return step * self.period - self.period // 2

    def add(self, tag: int, reading: TagReading) -> None:
        step = nearest_step(reading.time, self.period)
        readings = self._held if step < self.next_step else self._changes.setdefault(step, {})
        if tag not in readings or reading.time >= readings[tag].time:
            readings[tag] = reading

    def every_step(self, end: int) -> Iterator[SampledStep]:
        """Those before `end`, for a server that is known to have been working all the while."""
        while (step := self.next_step) < end:
            self._held |= self._changes.pop(step, {})
            self.next_step += 1
            yield SampledStep(step, self._held)

    def recorded_steps(self, end: int, longest_pause: int) -> Iterator[SampledStep]:
        """Those before `end`, but for any longer run in which no tag has a reading: the server may have been down."""
        for step in sorted(step for step in self._changes if step < end):
            if self._last_change is not None and step - self._last_change - 1 <= longest_pause:
                yield from (SampledStep(quiet, self._held) for quiet in range(self._last_change + 1, step))
            self._held |= self._changes.pop(step)
            self._last_change = step
            yield SampledStep(step, self._held)
        self.next_step = end
