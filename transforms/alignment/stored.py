"""An aligner's stored form. Columns are named and steps are instants, so that it outlives an edit of the plant file."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays, Floats, Ints
from stagewatch.transforms.alignment.grid import ColumnNames
from stagewatch.transforms.alignment.pending import OWNER, WIDTH
from stagewatch.transforms.alignment.stream import LINE, Route, Row


class AlignerHeader(msgspec.Struct):
    """lines: each with its place. unconfirmed: by the stream's place.

    The arrays are `lines` and `streams`, each (fields, places), and `held`, `heads` and `cells`.
    """

    names: ColumnNames
    period: int
    lines: dict[str, int]
    routes: list[Route]
    unconfirmed: dict[int, list[Row]] = msgspec.field(name="doubted")


class StoredStream(NamedTuple):
    """fields: those of the table from `HEARD` to `TO_REPORT`."""

    route: Route
    fields: list[int]
    unconfirmed: list[Row]
    held: Ints | None


class StoredAlignment(NamedTuple):
    """One line's. fields: as in the aligner's table of lines. heads, cells: its waiting readings."""

    names: ColumnNames
    period: int | None
    fields: list[int]
    streams: list[StoredStream]
    heads: Ints
    cells: Floats

    def readings(self) -> Iterator[tuple[int, int, str | None, Floats]]:
        """Each waiting reading's time, rank, stage and values."""
        starts = np.cumsum([0, *(len(names) for _, names in self.names)]).tolist()
        stage_at, used = dict(zip(starts, dict(self.names), strict=False)), 0
        for time, rank, start, width in self.heads[:, : WIDTH + 1].tolist():
            yield time, rank, stage_at[start], self.cells[used : used + width]
            used += width

    def renamed(self, names: ColumnNames) -> "StoredAlignment":
        """For an edited plant file, in which readings follow their stage and sensor by name."""
        before, after = dict(self.names), dict(names)
        starts = dict(zip(after, np.cumsum([0, *map(len, after.values())]).tolist(), strict=False))

        def moved(stage: str | None, values: Floats) -> Floats:
            by_name = dict(zip(before[stage], values, strict=True))
            return np.array([by_name.get(name, np.nan) for name in after[stage]])

        def edited(stream: StoredStream) -> StoredStream:
            stage = stream.route[0]
            rows = [Row(r.time, r.offset, moved(stage, np.frombuffer(r.cells)).tobytes()) for r in stream.unconfirmed]
            return stream._replace(unconfirmed=rows, held=None)

        kept = [reading for reading in self.readings() if reading[2] in after]
        heads = [(time, rank, starts[stage], len(after[stage])) for time, rank, stage, _ in kept]
        return self._replace(
            names=names,
            streams=[edited(each) for each in self.streams if each.route[0] in after],
            heads=np.array(heads, np.int64).reshape(-1, WIDTH + 1),
            cells=np.concatenate([np.empty(0), *(moved(stage, values) for _, _, stage, values in kept)]),
        )


def stored_lines(header: AlignerHeader, arrays: Arrays) -> dict[str, StoredAlignment]:
    count, heads = arrays["lines"].shape[1], arrays["heads"]
    streams, readings = (rows_by_owner(owners, count) for owners in (arrays["streams"][LINE], heads[:, OWNER]))
    cells = rows_by_owner(heads[:, OWNER].repeat(heads[:, WIDTH]), count)

    def stream(place: int) -> StoredStream:
        _, route, *fields = arrays["streams"][:, place].tolist()
        return StoredStream(header.routes[route], fields, header.unconfirmed.get(place, []), arrays["held"][place])

    return {
        line: StoredAlignment(
            names=header.names,
            period=header.period,
            fields=arrays["lines"][:, place].tolist(),
            streams=list(map(stream, streams[place].tolist())),
            heads=heads[readings[place], : WIDTH + 1],
            cells=arrays["cells"][cells[place]],
        )
        for line, place in header.lines.items()
    }


def rows_by_owner(owners: Ints, count: int) -> list[Ints]:
    """For each owner from 0 up to `count`, its rows in their order."""
    order = owners.argsort(kind="stable")
    return list(np.split(order, np.searchsorted(owners[order], np.arange(count + 1)))[1:-1])
