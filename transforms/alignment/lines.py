"""The lines that are being aligned: each one's place, streams and progress."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Ints
from stagewatch.transforms.alignment.grid import FOREVER, NEVER, StepGrid
from stagewatch.transforms.alignment.stream import UNSEEN, Route, Stream, StreamTable

# The rows of `LineTable.fields`. CLOSED is the instant before which all steps are closed, and STEPS their number. The
# others go by the wall clock: when a step last closed, and from when to when messages have come since.
CLOSED, STEPS, CLOSED_AT, WAITING_SINCE, LAST_MESSAGE = range(5)
_NEW = NEVER, 0, NEVER, NEVER, NEVER


class AlignedLine(NamedTuple):
    name: str
    place: int
    streams: list[Stream]


class LineTable:
    """fields: (fields, places). places: for each route, the place of each line's stream on it."""

    def __init__(self, grid: StepGrid) -> None:
        self._grid, self.streams = grid, StreamTable(grid)
        self.fields = np.empty((len(_NEW), 0), np.int64)
        self.by_name: dict[str, AlignedLine] = {}
        self.by_place: dict[int, AlignedLine] = {}
        self.places: dict[Route, dict[str, int]] = {}
        self._free: list[int] = []

    def add(self, name: str) -> AlignedLine:
        if not self._free:
            size = self.fields.shape[1]
            self._free = list(reversed(range(size, size + size // 2 + 1)))
            self.fields = np.hstack([self.fields, np.tile(np.array(_NEW)[:, None], len(self._free))])
        line = AlignedLine(name, self._free.pop(), [])
        self.by_name[name] = self.by_place[line.place] = line
        return line

    def remove(self, line: AlignedLine) -> None:
        for stream in list(line.streams):
            self.remove_stream(line, stream)
        del self.by_name[line.name], self.by_place[line.place]
        self.fields[:, line.place] = _NEW
        self._free.append(line.place)

    def add_stream(self, line: AlignedLine, route: Route, now: int) -> Stream:
        line.streams.append(stream := self.streams.add(line.place, route, now))
        self.places.setdefault(route, {})[line.name] = stream.place
        return stream

    def remove_stream(self, line: AlignedLine, stream: Stream) -> None:
        line.streams.remove(stream)
        del self.places[stream.route][line.name]
        self.streams.remove(stream)

    def stream(self, line: AlignedLine, route: Route) -> Stream | None:
        return next((stream for stream in line.streams if stream.route == route), None)

    def expect_missing_stages(self, line: AlignedLine, now: int) -> None:
        present = {stream.stage for stream in line.streams}
        for stage in self._grid.parts:
            if stage not in present:
                self.add_stream(line, (stage, "", UNSEEN), now)

    def at(self, places: Ints | Flags) -> list[AlignedLine]:
        return [self.by_place[place] for place in np.arange(self.fields.shape[1])[places].tolist()]

    def refresh(self, line: AlignedLine) -> None:
        """Work out the fields that follow from a line's streams, after anything but regular readings."""
        timing = self._grid.timing
        for stream in line.streams:
            peers = [other for other in line.streams if other.stage == stream.stage and other is not stream]
            # Quiet is no fault in a stage that is sent on change, nor on a partition that the stage has left.
            moved = any(peer.first >= stream.reached > NEVER for peer in peers)
            stream.patience = timing.grace if moved or stream.stage in self._grid.all_held else timing.silence
            stream.watermark = self._watermark(line, stream, peers)
            stream.regular = not (stream.idle or stream.unconfirmed or moved)

    def _watermark(self, line: AlignedLine, stream: Stream, peers: list[Stream]) -> int:
        if stream.idle:
            return FOREVER
        is_new = stream.reached == NEVER and stream.unconfirmed and self.fields[CLOSED, line.place] > NEVER
        if is_new and any(peer.reached > NEVER for peer in peers):
            return min(row.time for row in stream.unconfirmed)
        return stream.reached
