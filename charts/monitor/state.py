"""A line monitor's stored state."""

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.packing import nest, pack, unpack
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models import baseline
from stagewatch.charts.monitor.conditions import Condition, ConditionState
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.scoring import WEIGHTED, in_order
from stagewatch.charts.monitor.trend.episodes import TrendState

_KIND, _VERSION = "monitor state", 3
_RINGS = "recent/layers", "recent/steps"  # stored oldest first
_OLD_KEYS = {"doubts": "sds"}  # up to version 2
_OLD_LEVEL, _OLD_OFFSET = 0, 4  # columns of version 1's baselines


class _EpisodeVersion1(msgspec.Struct):
    raised: int
    causes: list[Cause]
    record: Alarm | None = None


class Header(msgspec.Struct, omit_defaults=True):
    """rows: the rows judged so far. first_row: the first since the `mode` was entered.

    paused: the step from which each paused sensor is watched again, and under "" the line.
    episode, data: version 1's open episodes.
    """

    model: str
    period_ms: int
    rows: int = 0
    first_row: int = 0
    mode: int = 0
    episodes: list[Episode] = []
    accepted: list[Episode] = []
    passed: dict[int, int] = {}
    trends: TrendState = msgspec.field(default_factory=TrendState)
    conditions: ConditionState = msgspec.field(default_factory=ConditionState)
    paused: dict[str, int] = {}
    episode: _EpisodeVersion1 | None = None
    data: dict[str, Alarm] = {}

    @property
    def records(self) -> list[Alarm]:
        """The latest record of each open episode."""
        process = [episode.record for episode in (*self.episodes, self.episode) if episode and episode.record]
        return [
            *process,
            *(episode.record for episode in self.trends.open),
            *self.conditions.records.values(),
            *self.data.values(),
        ]


def write_state(header: Header, parts: dict[str, Arrays]) -> bytes:
    """`parts` are one line's, and are stored without their axis of lines."""
    arrays = {name: array[0, ...] for part, arrays in parts.items() for name, array in nest(part, arrays).items()}
    header.rows = int(arrays.pop("recent/rows"))
    return pack(_KIND, _VERSION, header, arrays | {name: in_order(arrays[name], header.rows) for name in _RINGS})


def read_state(data: bytes) -> tuple[Header, Arrays]:
    return unpack(data, _KIND, _VERSION, Header)


def restore(header: Header, arrays: Arrays, parts: dict[str, Arrays], line: LineModel) -> None:
    """Put the stored `arrays` into the fresh `parts`. What an earlier version did not have stays fresh."""
    if "recent/weighted" in arrays:
        arrays = _from_version_1(header, arrays, parts, line)
    if arrays and "trend/level" not in arrays:
        _from_version_2(header, arrays, line)
    parts["recent"]["rows"][0] = header.rows
    for name, array in arrays.items():
        part, _, key = name.partition("/")
        array = in_order(array, -header.rows) if name in _RINGS else array
        parts[part][_OLD_KEYS.get(key, key)] = array.reshape(1) if part == "modes" else array[None]


def _from_version_2(header: Header, arrays: Arrays, line: LineModel) -> None:
    """It had an episode for each of several that fell silent together. The first step clears all but one."""
    header.passed.update(enumerate(arrays.pop("passed/row", np.zeros(0)).tolist()))
    records = header.conditions.records
    for condition in header.conditions.present:
        key = f"{condition.kind}:{condition.subject}:{condition.onset}"
        if key in records and condition.group not in records:
            records[condition.group] = records.pop(key)
    # It kept no reading's level error, so its open episodes are measured from the centre until the next reading.
    model = line.by_mode[header.mode]
    assert model
    last = arrays["screen/last"][: model.cascade.sensors]
    arrays["recent/latest"] = np.array([last, (last - model.charts.centre) / model.levels.scale])


def _from_version_1(header: Header, arrays: Arrays, parts: dict[str, Arrays], line: LineModel) -> Arrays:
    """Its process episode is diagnosed once more, and then followed."""
    arrays["recent/layers"], state = parts["recent"]["layers"][0], parts["cascade0"]["baseline"][0]
    arrays["recent/layers"][:, WEIGHTED], levels = arrays.pop("recent/weighted"), arrays.pop("cascade/baseline")
    state[:, baseline.LEVEL] = levels[:, _OLD_LEVEL]
    state[levels[:, _OLD_OFFSET] != 0, baseline.VARIANCE] = 0  # an offset is an open fault, and must not be learned
    if old := header.episode:
        for cause in old.causes:
            cause.shift = float(cause.shift * line.usual.cascade.scale[cause.variable])
        episode = Episode(first_step=old.raised, first_row=header.rows, signal_row=header.rows, new_causes=old.causes)
        episode.raised_step, episode.record, episode.due_row = old.raised, old.record, header.rows + 1
        header.episodes.append(episode)
    for key, record in header.data.items():
        kind, subject = map(int, key.split(":"))
        condition = Condition(kind, subject, parse_instant(record.onset) // header.period_ms)
        header.conditions.present.append(condition)
        # Version 1 had an episode for each of several sensors that froze together. The first step clears the others.
        group = key if condition.group in header.conditions.records else condition.group
        header.conditions.records[group] = record
    header.episode, header.data = None, {}
    return {name.replace("cascade/", "cascade0/"): array for name, array in arrays.items()}
