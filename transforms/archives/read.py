"""Archives as blocks of steps.

Parquet in which every line already rises step by step is streamed, after a first pass over its times and lines has
shown that. All else goes through the external sort, which also gathers many interleaved lines into long blocks.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing

import numpy as np
import pyarrow as pa

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import nearest_step
from stagewatch.charts.core.wording import listed, quoted
from stagewatch.transforms.archives.formats.frame import FRAME_NAME
from stagewatch.transforms.archives.grid import Grid
from stagewatch.transforms.archives.opening import open_tables
from stagewatch.transforms.archives.prefetch import prefetched
from stagewatch.transforms.archives.rows import ArchiveRows, lines_of, rises, times_of
from stagewatch.transforms.archives.settings import MAX_LINES, ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.sorter import Sorter
from stagewatch.transforms.archives.strays import Strays
from stagewatch.transforms.archives.table import UNREADABLE_TIME, Part, Shared, Table
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.messages.values import meanings

_SHORTEST_BLOCKS = 512  # on average; with shorter ones, the monitor's cost per block outweighs that of sorting
_SPARE_BLOCKS = 100
_SORTING_SHARE = 0.5  # of the progress bar
_Progress = tuple[float, list[Steps]]


class Archive:
    """Files, folders, globs or Arrow tables that hold a plant's readings. `tally` accounts for the last read.

    optional: the tags that the files may lack. words: the words that each column has had so far, by its position.
    """

    def __init__(self, paths: Sequence[str | pa.Table], layout: Layout, settings: ArchiveSettings) -> None:
        self.inputs = [path if isinstance(path, pa.Table) else str(path) for path in paths]
        self.paths = [path if isinstance(path, str) else FRAME_NAME for path in self.inputs]
        self.layout, self.settings = layout, settings
        self.tally = Tally()
        self.optional: frozenset[str] = frozenset()
        self.words: Mapping[int, Iterable[str]] = {}

    def blocks(self, progress: Callable[[float], None] | None = None) -> Iterator[Steps]:
        """Each line's steps in rising order. A second thread reads ahead, and `progress` gets the fraction done."""
        self.tally = Tally()
        with closing(prefetched(_Reading(self).run())) as batches:
            for fraction, blocks in batches:
                yield from blocks
                if progress:
                    progress(fraction)


class _Reading:
    def __init__(self, archive: Archive) -> None:
        self.archive, self.tally, self.period = archive, archive.tally, archive.layout.period_ms
        self.sensors = [sensor.name for sensor in archive.layout.columns]
        self.shared = Shared(
            archive.layout.columns, meanings(archive.layout), archive.settings, self.period, self.tally
        )
        archive.words = self.shared.words.seen
        self.tables = self.shared.tables
        self.grid = Grid(self.period, len(self.sensors), self.shared.line_names, self.tally)
        self.place = listed(archive.paths, 3)

    def run(self) -> Generator[_Progress, None, None]:
        with open_tables(self.archive.inputs, self.sensors, self.archive.settings, self.tally) as found:
            for source, parts in found:
                self.tables += [Table(source, columns, self.shared) for columns in parts]
                source.prepare([column for columns in parts for column in columns.values])
            # Wide rows would be nearly all gaps where each file holds a few of the sensors.
            tagged = any(table.columns.tag is not None for table in self.tables)
            narrow = tagged or 4 * np.mean([len(table.columns.values) for table in self.tables]) < len(self.sensors)
            if not tagged:
                self._refuse_missing_sensors()
            if not narrow and all(table.source.is_columnar for table in self.tables):
                yield from self._streamed()
            else:
                yield from self._sorted(bool(narrow))
            yield 1.0, []

    def _streamed(self) -> Iterator[_Progress]:
        strays = Strays(self.period)
        in_order = self._in_order(self._parts(Table.keys, strays))
        self._settle(strays, unheard := Tally())
        if strays.found:
            in_order = self._in_order(self._parts(Table.keys), strays)
        if not in_order:
            yield from self._sorted(narrow=False)
            return
        self.tally.rows += unheard.rows
        self.tally.rejects += unheard.rejects
        for part in self._parts(lambda table: table.read(False, self.tally)):
            rows = _without(part.rows, strays)
            yield part.fraction, list(self.grid.split(rows)) if len(rows.keys) else []

    def _sorted(self, narrow: bool) -> Generator[_Progress, None, None]:
        strays = Strays(self.period)
        for table in self.tables:  # nothing can be monitored until the last row is in
            table.source.on_all_cores = True
        # Nothing can be monitored until all is sorted, so reading and sorting take a thread each.
        parts = prefetched(self._parts(lambda table: table.read(narrow, self.tally), strays))
        with closing(Sorter(2 if narrow else len(self.sensors))) as sorter, closing(parts):
            for part in parts:
                sorter.add(part.rows)
                yield _SORTING_SHARE * part.fraction, []
            self._refuse_if_unusable(sorter.rows)
            self._settle(strays, self.tally)
            done = 0

            def kept() -> Iterator[ArchiveRows]:
                nonlocal done
                for rows in sorter.sorted():
                    done += len(rows.keys)
                    if len((rows := _without(rows, strays)).keys):
                        yield rows

            blocks, reported = [], 0
            for block in self.grid.merge(kept(), narrow):
                blocks.append(block)
                if done > reported or narrow:  # many short lines cross to the other thread together
                    yield _SORTING_SHARE + (1 - _SORTING_SHARE) * done / sorter.rows, blocks
                    blocks, reported = [], done
            yield 1.0, blocks

    def _parts(
        self, read: Callable[[Table], Iterator[Part]], strays: Strays | None = None
    ) -> Generator[Part, None, None]:
        """Every table's parts, with `fraction` taken over all tables. Their times are shown to `strays`."""
        total, done = max(sum(table.source.size for table in self.tables), 1), 0
        for index, table in enumerate(self.tables):
            for part in read(table):
                if strays:
                    strays.add(times_of(part.rows.keys), index, part.numbers)
                yield part._replace(fraction=min((done + part.fraction * table.source.size) / total, 1.0))
            done += table.source.size

    def _settle(self, strays: Strays, tally: Tally) -> None:
        strays.settle([table.source.name for table in self.tables], tally)

    def _in_order(self, parts: Iterable[Part], strays: Strays | None = None) -> bool:
        """Whether each line's steps rise, in blocks that are long enough.

        After a step back the other parts are still taken, since it may turn out to be a stray.
        """
        last = np.full(MAX_LINES, np.iinfo(np.int64).min)
        rising, rows, blocks = True, 0, 0
        for part in parts:
            keys = part.rows.keys
            if strays:
                keys = keys[~strays.holds(times_of(keys))]
            if not rising or not len(keys):
                continue
            if not rises(lines_of(keys)):
                keys = keys[np.argsort(lines_of(keys), kind="stable")]
            lines, steps = lines_of(keys), nearest_step(times_of(keys), self.period)
            starts = np.flatnonzero(np.r_[True, lines[1:] != lines[:-1]])
            before = np.r_[0, steps[:-1]]
            before[starts] = last[lines[starts]]
            rising = bool((steps > before).all())
            last[lines[starts]] = steps[np.r_[starts[1:], 0] - 1]
            rows, blocks = rows + len(keys), blocks + len(starts)
            if blocks > len(self.shared.line_names) + len(self.tables) + rows / _SHORTEST_BLOCKS + _SPARE_BLOCKS:
                return False
        return rising and rows > 0

    def _refuse_missing_sensors(self) -> None:
        held = [set(table.columns.sensors) for table in self.tables]
        tagged = {self.sensors[position] for position in self.shared.tags.values() if position >= 0}
        present = tagged.union(*held)
        absent = [tag.name for tag in self.archive.layout.columns if tag.name not in present and not tag.formula]
        if missing := [name for name in absent if name not in self.archive.optional]:
            others = list(self.shared.tags) or self.tables[0].source.names
            spare = [name for name in others if name not in present]
            raise InputError(
                f"{self.place}: no {'readings' if self.shared.tags else 'column'} for the plant's "
                f"sensor{'s' * (len(missing) > 1)} {quoted(missing, 20)}"
                + f"; its other names are {quoted(spare)}"
                * bool(spare)
            )
        if absent:
            self.tally.note(f"The data lacks {quoted(absent)}, which the model can do without.")
        most = max(held, key=len)
        for table, own in zip(self.tables, held, strict=True):
            if own < most and 2 * len(own) >= len(most):
                self.tally.note(f"{table.source.name} lacks {quoted(sorted(most - own))}, which other files have.")

    def _refuse_if_unusable(self, rows: int) -> None:
        if self.shared.tags:
            self._refuse_missing_sensors()
        if not rows:
            reasons = [line.strip() for line in self.tally.lines()[1:]]
            cause = f"no row can be used. {'; '.join(reasons) or 'It holds no data'}"
            raise ArchiveError(
                self.place, cause, "`time_format` for unusual times" * bool(self.tally.rows[UNREADABLE_TIME])
            )


def _without(rows: ArchiveRows, strays: Strays) -> ArchiveRows:
    if strays.found and (stray := strays.holds(times_of(rows.keys))).any():
        return rows.take(np.flatnonzero(~stray))
    return rows
