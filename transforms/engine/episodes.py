"""The episodes that an engine holds open, kept from the very records that it publishes."""

import hashlib
from collections.abc import Iterable

import msgspec

from stagewatch.charts.core.alarms import Alarm, FaultyStage, Reason
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.state import OpenEpisode

_UNDOABLE = 16  # of a line's acceptances, as in its monitor
_UNHEARD = "No stage has sent a usable reading yet, so nothing is being watched; check the feeds and the rejects."


class EpisodeBook(msgspec.Struct):
    """All by line. accepted: ids, the oldest first. unheard: the episode about a line that has had no step."""

    open: dict[str, dict[str, OpenEpisode]] = {}
    accepted: dict[str, list[str]] = {}
    unheard: dict[str, str] = {}

    def note(self, records: Iterable[Alarm]) -> None:
        for record in records:
            own = self.open.setdefault(record.line, {})
            if record.event != "cleared":
                own[record.id] = OpenEpisode.after(record, own.get(record.id))
                continue
            own.pop(record.id, None)
            if not own:
                del self.open[record.line]
            if record.reason == "accepted":
                self.accepted[record.line] = [*self.accepted.get(record.line, ()), record.id][-_UNDOABLE:]

    def undone(self, line: str, episode_id: str) -> None:
        self.accepted[line] = [each for each in self.accepted.get(line, ()) if each != episode_id]

    def raise_unheard(self, model: PlantModel, line: str, since: int, now: int) -> Alarm:
        """A monitor needs a step before it can report silence. The times are the wall clock's, as there is no other."""
        plant, onset = model.layout.plant, format_instant(since // 1000 * 1000)
        self.unheard[line] = hashlib.sha256(msgspec.json.encode((plant, line, "unheard", onset))).hexdigest()[:16]
        return Alarm(
            id=self.unheard[line],
            event="raised",
            category="data",
            plant=plant,
            line=line,
            time=format_instant(now // 1000 * 1000),
            onset=onset,
            fault="silent",
            stages=tuple(FaultyStage(stage.name) for stage in model.layout.stages),
            variables=(),
            charts=(),
            model=model.id,
            message=_UNHEARD,
        )

    def clear_unheard(self, line: str, now: int, reason: Reason, why: str) -> list[Alarm]:
        if (episode_id := self.unheard.pop(line, None)) is None:
            return []
        return [_cleared(self.open[line][episode_id].record, now // 1000 * 1000, reason, why)]

    def clear_line(self, line: str, time: int, reason: Reason, why: str) -> list[Alarm]:
        """The records that close all that is open on a line which is being dropped."""
        self.unheard.pop(line, None)
        self.accepted.pop(line, None)
        return [_cleared(episode.record, time, reason, why) for episode in self.open.get(line, {}).values()]


def _cleared(record: Alarm, time: int, reason: Reason, why: str) -> Alarm:
    stamp, message = format_instant(max(time, parse_instant(record.time))), f"{why}. It was: {record.message}"
    return msgspec.structs.replace(record, event="cleared", time=stamp, reason=reason, message=message)
