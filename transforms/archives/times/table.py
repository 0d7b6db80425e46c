"""One table's times, with all that takes more than a row's own cells to tell."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Ints
from stagewatch.transforms.archives.cells import distinct
from stagewatch.transforms.archives.formats.source import Batch, FileSource
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.archives.times.clues import find_clues
from stagewatch.transforms.archives.times.date_order import DateEvidence
from stagewatch.transforms.archives.times.reader import OUT_OF_RANGE, TimeReader, Times
from stagewatch.transforms.archives.times.row_order import RESOLUTIONS, half_step_shift, passed_cycles, spread_repeats
from stagewatch.transforms.archives.times.stamps import Stamps
from stagewatch.transforms.archives.times.zones import RepeatedHours, groups_of

_ROWS_FOR_PHASE = 500


class ArchiveTimes:
    """What the times of one archive's tables have in common. `period_ms` is None until it is known."""

    def __init__(self, settings: ArchiveSettings, period_ms: int | None, tally: Tally) -> None:
        self.settings, self.period_ms, self.tally = settings, period_ms, tally
        self.tables: list[TableTimes] = []

    @cached_property
    def date_order(self) -> tuple[str | None, str]:
        """By the dates of all files together, for a file whose own leave it open."""
        return DateEvidence().decide(stamps for table in self.tables for stamps in table.stamps())


class _Readable(NamedTuple):
    """Rows whose time can be read: their numbers, the series (line and tag) of each, and their two instants."""

    rows: Ints
    series: Ints
    before: Ints
    after: Ints


class TableTimes:
    """`columns` hold the time, and `series` tell whose it is. A batch starts with the former."""

    def __init__(
        self, source: FileSource, columns: Sequence[int], series: Sequence[int], archive: ArchiveTimes
    ) -> None:
        self._source, self._columns, self._series, self._archive = source, columns, series, archive
        self.clues = find_clues(source, columns, archive.settings)
        self._reader = TimeReader(
            source.name, archive.settings, source.sample(columns[0]), self._decide_order, self.clues
        )
        first_rows = list(zip(*map(source.sample, [*columns, *series]), strict=False))
        self._repeats = 3 * len(set(first_rows)) < 2 * len(first_rows)
        self._phase_shift: int | None = None
        archive.tables.append(self)
        if self.clues.note:
            archive.tally.note(self.clues.note)

    @property
    def order(self) -> str | None:
        return self._reader.order

    def read(self, batch: Batch) -> Times:
        times = self._written(batch)
        if self._corrections:
            rows, shifts = self._corrections
            times = _shifted(times, shifts.take(np.searchsorted(rows, batch.rows), mode="clip"))
        if self._phase_shift is None and (period := self._archive.period_ms):
            first = times.before[:_ROWS_FOR_PHASE]
            self._phase_shift = half_step_shift(first[first > OUT_OF_RANGE], period)
            if self._phase_shift:
                self._archive.tally.note("Stamps that lie midway between two steps were all given to the later one.")
        return _shifted(times, self._phase_shift) if self._phase_shift else times

    def stamps(self) -> Iterator[Stamps]:
        batches = self._source.batches(self._columns, Tally())
        yield from self._reader.stamps(batch.cells.columns for batch in batches)

    @cached_property
    def repeated_hours(self) -> RepeatedHours:
        return RepeatedHours(self._readable())

    def _written(self, batch: Batch) -> Times:
        return self._reader.read([batch.cells.column(index) for index in range(len(self._columns))])

    def _readable(self) -> Iterator[_Readable]:
        for batch in self._source.batches([*self._columns, *self._series], Tally()):
            before, after = self._written(batch)
            series = np.zeros(len(before), np.int64)
            for names, positions in map(distinct, batch.cells.columns[len(self._columns) :]):
                series = series * 31 + np.array([hash(name) for name in names], np.int64)[positions]
            known = np.minimum(before, after) > OUT_OF_RANGE
            yield _Readable(batch.rows[known], series[known], before[known], after[known])

    @cached_property
    def _corrections(self) -> tuple[Ints, Ints] | None:
        """Row numbers, and what the order of the rows adds to the time of each. Most tables need none."""
        clues, period = self.clues, self._archive.period_ms
        rules: list[Callable[[Ints], Ints]] = []
        if clues.spacing_ms:
            rules.append(lambda times: np.round(np.arange(len(times)) * clues.spacing_ms).astype(np.int64))
        elif clues.cycle_ms:
            rules.append(partial(passed_cycles, cycle_ms=clues.cycle_ms))
        spread = partial(spread_repeats, period_ms=period or 0)
        if self._repeats and period and period < max(RESOLUTIONS):
            rules.append(spread)
        if not rules or not (parts := list(self._readable())):
            return None
        rows, series, written, _ = map(np.concatenate, zip(*parts, strict=True))
        times = written.copy()
        for members in groups_of(series) if len(rows) else ():
            for rule in rules:
                times[members] += (shifts := rule(times[members]))
                if rule is spread and shifts.any():
                    self._archive.tally.note(
                        f"The stamps of {self._source.name} are too coarse for its rows, so the rows of each stamp "
                        "were spread evenly, in their order."
                    )
        return (rows, times - written) if (times != written).any() else None

    def _decide_order(self, example: str) -> str:
        order, ground = DateEvidence().decide(self.stamps())
        if (order is None or ground) and len(self._archive.tables) > 1:
            order, ground = self._archive.date_order
        if order is None:
            cause = f"cannot tell whether dates such as {example!r} have the day or the month first"
            raise ArchiveError(self._source.name, cause, "`time_format: day_first` or `time_format: month_first`")
        if ground:
            self._archive.tally.note(f"Dates were read {order}, as {ground}; `time_format` overrides that.")
        return order


def _shifted(times: Times, shift: Ints | int) -> Times:
    before, after = (np.where(part > OUT_OF_RANGE, part + shift, part) for part in times)
    return Times(before, after)
