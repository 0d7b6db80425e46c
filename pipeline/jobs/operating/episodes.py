"""The episodes that the alarms topic tells of. A job may repeat records after a crash; each counts once here."""

from collections.abc import Iterable

import msgspec

from stagewatch.charts.core.alarms import Alarm, Severity
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.pipeline.results.episodes import higher
from stagewatch.transforms.core.state import OpenEpisode

_MOST_RECORDS = 12
_MOST_CLEARED = 2000


def are_instants(texts: Iterable[str]) -> bool:
    try:
        for text in texts:
            format_instant(parse_instant(text))
    except (ValueError, OverflowError):
        return False
    return True


def read_alarm(value: bytes | None) -> Alarm | None:
    """None for a record that is no alarm."""
    try:
        alarm = msgspec.json.decode(value or b"", type=Alarm)
    except (ValueError, RecursionError):
        return None
    return alarm if are_instants([alarm.time, alarm.onset, *(v.onset for v in alarm.variables)]) else None


class LoggedEpisode(msgspec.Struct, kw_only=True):
    """records: the first, and the latest few. highest: the highest severity that it has reached."""

    records: list[Alarm]
    highest: Severity
    raised_ms: int
    latest_ms: int

    @property
    def latest(self) -> Alarm:
        return self.records[-1]

    @property
    def is_open(self) -> bool:
        return self.latest.event != "cleared"

    @property
    def stage(self) -> str:
        """Where it began, by the latest diagnosis."""
        return self.latest.stages[0].name if self.latest.stages else ""

    def has_had(self, alarm: Alarm, time: int) -> bool:
        same = (record.event == alarm.event and record.time == alarm.time for record in self.records)
        return time < self.latest_ms or any(same)


class EpisodeLog(msgspec.Struct):
    """One plant's open episodes, and the latest that were cleared. `unreadable` counts records that are no alarm."""

    plant: str
    open: dict[str, LoggedEpisode] = {}
    cleared: dict[str, LoggedEpisode] = {}
    unreadable: int = 0

    def find(self, episode_id: str) -> LoggedEpisode | None:
        return self.open.get(episode_id) or self.cleared.get(episode_id)

    def read(self, value: bytes | None) -> LoggedEpisode | None:
        """Take in a record of the topic. Returns its episode, if the record is news about this plant."""
        if value is None:
            return None
        if (alarm := read_alarm(value)) is None:
            self.unreadable += 1
            return None
        return self.add(alarm)

    def add(self, alarm: Alarm) -> LoggedEpisode | None:
        time, episode = parse_instant(alarm.time), self.find(alarm.id)
        if alarm.plant != self.plant or (episode and episode.has_had(alarm, time)):
            return None
        return self.append(alarm)

    def reopen(self, held: OpenEpisode) -> LoggedEpisode:
        """As the job holds it, whatever the records have said."""
        self.cleared.pop(held.record.id, None)
        episode = self.append(held.record)
        episode.raised_ms, episode.highest = parse_instant(held.raised), held.highest
        return episode

    def append(self, alarm: Alarm) -> LoggedEpisode:
        time, episode = parse_instant(alarm.time), self.find(alarm.id)
        if episode is None:  # where its first record has expired, the onset is the best that is known
            raised = time if alarm.event == "raised" else parse_instant(alarm.onset)
            episode = LoggedEpisode(records=[], highest=alarm.severity, raised_ms=raised, latest_ms=time)
        episode.records.append(alarm)
        del episode.records[1 : 1 - _MOST_RECORDS]
        episode.highest = higher(episode.highest, alarm.severity)
        episode.latest_ms = time
        leaves, joins = (self.cleared, self.open) if episode.is_open else (self.open, self.cleared)
        leaves.pop(alarm.id, None)
        joins[alarm.id] = episode
        if len(self.cleared) > _MOST_CLEARED:
            del self.cleared[next(iter(self.cleared))]
        return episode
