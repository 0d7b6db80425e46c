"""What the lines of a plant share in alignment: its columns, and how long to wait for what."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.core.layout import Layout, default_max_silence
from stagewatch.charts.core.times import nearest_step
from stagewatch.transforms.core.records import stage_columns
from stagewatch.transforms.core.settings import Alignment

NEVER, FOREVER = -(2**62), 2**62  # instants before and after all others
_CLOCK_IS_SET = 1_577_836_800_000  # 2020: a machine that says it is earlier has not been told the time

Source = tuple[str, int]  # a topic and a partition
ColumnNames = list[tuple[str | None, list[str]]]  # by stage
_Instants = TypeVar("_Instants", int, Ints)

compiled_nearest_step = kernel(nearest_step)


def present(now: int) -> int:
    """The instant to hold stamps against. A wall clock that has not been set says nothing about them."""
    return now if now > _CLOCK_IS_SET else FOREVER


@dataclass(frozen=True)
class Timing:
    """Milliseconds. `grace` is the short wait for a stream.

    A stamp needs confirming if it is more than `jump` ahead of its stream, or more than `skew` ahead of both its
    stream and the wall clock. It is rejected if it is more than `ahead` ahead of the wall clock.
    """

    period: int
    lateness: int
    silence: int
    jump: int
    grace: int
    skew: int
    ahead: int

    @classmethod
    def of(cls, alignment: Alignment, period: int) -> "Timing":
        lateness, silence = alignment.lateness_ms(period), alignment.silence_ms(period)
        skew = default_max_silence(period) + lateness
        jump, grace = max(silence + lateness, skew), min(silence, max(lateness, 2000))
        return cls(period, lateness, silence, jump, grace, skew, alignment.ahead_ms(period))

    @cached_property
    def limits(self) -> tuple[int, int, int, int, int]:
        """For the kernels."""
        return self.period, self.lateness, self.jump, self.skew, self.ahead

    def open_step(self, reached: _Instants) -> _Instants:
        """The first step that is still open to a stream which has reached this instant."""
        return nearest_step(reached - self.lateness, self.period)

    def start_of(self, step: _Instants) -> _Instants:
        return step * self.period - self.period // 2


class StepGrid:
    """parts: each stage's columns. on_change: which of them are sent on change."""

    def __init__(self, layout: Layout, alignment: Alignment) -> None:
        columns = layout.columns
        self.timing = Timing.of(alignment, layout.period_ms)
        self.width = len(columns)
        self.parts = stage_columns(layout)
        self.names: ColumnNames = [(stage, [each.name for each in columns[part]]) for stage, part in self.parts.items()]
        self.on_change = {
            stage: np.array([each.on_change for each in columns[part]], bool) for stage, part in self.parts.items()
        }
        self.all_held = {stage for stage, flags in self.on_change.items() if flags.all()}
        self.any_held = {stage for stage, flags in self.on_change.items() if flags.any()}
        self.reading_bytes = 48 + 8 * self.width // len(self.parts)  # of one that waits, on average
