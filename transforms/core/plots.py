"""A line's readings with what the monitor expected, as a job publishes them for live plots."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints

_MOST_CELLS = 20_000  # in one record, which then stays under the megabyte that brokers take by default


class PlotArrays(NamedTuple):
    """times: (steps,) milliseconds. values, expected, spread: (steps, sensors), NaN where not known.

    spread: the standard deviation of a reading around `expected`.
    unwatched, modes: (steps,), each a place in the monitor's `UNWATCHED`, and in the record's `mode_names` or -1.
    """

    times: Ints
    values: Floats
    expected: Floats
    spread: Floats
    unwatched: Ints
    modes: Ints

    def rows(self, chosen: slice | Flags) -> "PlotArrays":
        return PlotArrays._make(array[chosen] for array in self)

    @classmethod
    def joined(cls, parts: Sequence["PlotArrays"]) -> "PlotArrays":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


_TYPES = ("<i8", "<f8", "<f8", "<f4", "|i1", "<i4")  # of the `PlotArrays` in a record


class PlotRecord(msgspec.Struct, frozen=True, kw_only=True, tag="readings", tag_field="kind"):
    """Some steps of a line. Records may overlap and repeat.

    episode: set where these are the steps around a record of that episode, with only the sensors that it names.
    moved: how far each sensor's normal level is from the history's, in its unit; empty where that is not known.
    states: the words for the states among its values, which a reader could not tell from their codes.
    """

    schema: int = 1
    plant: str
    line: str
    sensors: tuple[str, ...]
    episode: str | None = None
    mode_names: tuple[str, ...] = ()
    moved: tuple[float | None, ...] = ()
    states: tuple[str, ...] = ()
    data: tuple[bytes, ...] = ()

    def holding(self, arrays: PlotArrays) -> Iterator["PlotRecord"]:
        """This record with these steps, as several if one would be too large."""
        most = max(_MOST_CELLS // len(self.sensors), 1)
        for start in range(0, len(arrays.times), most):
            part = zip(arrays.rows(slice(start, start + most)), _TYPES, strict=True)
            yield msgspec.structs.replace(self, data=tuple(array.astype(kind).tobytes() for array, kind in part))

    def arrays(self) -> PlotArrays:
        """Raises `ValueError` if their sizes do not match."""
        times, *cells, unwatched, modes = (np.frombuffer(*pair) for pair in zip(self.data, _TYPES, strict=True))
        values, expected, spread = (array.reshape(len(times), len(self.sensors)).astype(float) for array in cells)
        return PlotArrays(times, values, expected, spread, unwatched.reshape(times.shape), modes.reshape(times.shape))

    @property
    def key(self) -> bytes:
        """A compacted topic keeps each of an episode's records."""
        if self.episode is None:
            return f"readings/{self.plant}/{self.line}".encode()
        return f"readings/{self.episode}/{self.data[0][:8].hex()}".encode()


def read_readings(value: bytes | None) -> PlotRecord | None:
    """None for a record that is something else."""
    try:
        readings = msgspec.json.decode(value or b"", type=PlotRecord)
        readings.arrays()
    except (ValueError, RecursionError):
        return None
    return readings
