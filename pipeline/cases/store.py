"""One plant's episodes, with their records, their evidence and the operators' acts."""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import msgspec
from msgspec.structs import replace

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.known.examples import Example, signatures_of
from stagewatch.pipeline.cases.case import Act, Case, CaseQuery
from stagewatch.pipeline.cases.database import Database
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.results.episodes import EpisodeTracker
from stagewatch.transforms.core.plots import PlotRecord
from stagewatch.transforms.core.state import JobState

_COLUMNS = Case.__struct_fields__[:-1]
_IN_PLACE = "id IN (SELECT episode FROM places WHERE kind = '{0}' AND name = :{0})"
_CONDITIONS = {
    "start": "(cleared IS NULL OR cleared >= :start)",
    "end": "raised <= :end",
    "line": "line = :line",
    "stage": _IN_PLACE.format("stage"),
    "sensor": _IN_PLACE.format("sensor"),
    "verdict": "coalesce(verdict, 'none') = :verdict",
}


class CaseStore:
    """What a method has written is on disk when it returns."""

    def __init__(self, database: Database, period_ms: int) -> None:
        self._database, self._period = database, period_ms

    def add(self, records: Iterable[Alarm | PlotRecord], **settings: Any) -> None:
        """Records may repeat. They are stored together with `settings`, such as how far the topics have been read."""
        with self._database.transaction(writes=True) as database:
            changed = set()
            for record in records:
                if isinstance(record, PlotRecord):
                    clip = record.episode, record.key, msgspec.msgpack.encode(record)
                    database.execute("REPLACE INTO clips VALUES (?, ?, ?)", clip)
                    continue
                row = record.id, parse_instant(record.time), record.event, _text(record)
                database.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", row)
                places = [("stage", each.name, record.id) for each in record.stages]
                places += [("sensor", each.name, record.id) for each in record.variables]
                database.executemany("REPLACE INTO places VALUES (?, ?, ?)", places)
                changed.add(record.id)
            for episode_id in changed:
                self._summarise(database, episode_id)
            database.executemany("REPLACE INTO settings VALUES (?, ?)", [(k, _text(v)) for k, v in settings.items()])

    def setting(self, name: str, kind: Any) -> Any:
        with self._database.transaction() as database:
            row = database.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return row and msgspec.json.decode(row[0], type=kind)

    def note(self, episode_id: str, act: Act) -> Case:
        """Keep an operator's act. A name, or the loss of one, is left for the job to be taught."""
        self.require(episode_id)
        with self._database.transaction(writes=True) as database:
            database.execute("INSERT INTO acts VALUES (NULL, ?, ?)", (episode_id, _text(act)))
            if act.verdict:
                database.execute(
                    "UPDATE episodes SET untaught = untaught + (name != '' OR :name != ''), "
                    "verdict = :verdict, name = :name, advice = :advice WHERE id = :id",
                    msgspec.structs.asdict(act) | {"id": episode_id},
                )
            return _cases(database, "id = ?", (episode_id,))[0]

    def require(self, episode_id: str) -> Case:
        if case := self.get(episode_id):
            return case
        raise InputError(f"there is no episode {episode_id[:100]} among those that `stagewatch episodes` lists")

    def get(self, episode_id: str) -> Case | None:
        return self.get_many([episode_id]).get(episode_id)

    def get_many(self, ids: Iterable[str]) -> dict[str, Case]:
        with self._database.transaction() as database:
            found = _cases(database, "id IN (SELECT value FROM json_each(?))", (_text(list(ids)),))
        return {case.id: case for case in found}

    def search(self, query: CaseQuery) -> list[Case]:
        """The newest first."""
        given = msgspec.structs.asdict(query)
        where = " AND ".join(text for name, text in _CONDITIONS.items() if given[name] is not None) or "1"
        with self._database.transaction() as database:
            return _cases(database, f"{where} ORDER BY raised DESC, id LIMIT coalesce(:most, -1)", given)

    def reconcile(self, state: JobState) -> None:
        """Open and close episodes as the job holds them, since records expire and jobs start afresh.

        A record that was only on its way puts that right when it comes.
        """
        held = {episode.record.id: episode.record for episode in state.episodes}
        with self._database.transaction(writes=True) as database:
            rows = database.execute("SELECT id, line, latest FROM episodes WHERE cleared IS NULL").fetchall()
            for episode_id, line, latest in rows:
                is_past = line not in state.lines or (state.lines[line].last_step or 0) > latest
                if not held.pop(episode_id, None) and is_past:
                    ending = "UPDATE episodes SET cleared = latest, reason = 'stopped' WHERE id = ?"
                    database.execute(ending, (episode_id,))
        self.add(held.values())
        # A fault that stands still has had no record since it was too young for a signature.
        signed = (replace(each.record, signature=each.signature) for each in state.episodes if each.signature)
        with self._database.transaction(writes=True) as database:
            database.executemany(
                "UPDATE records SET record = ?1 WHERE episode = ?2 AND time = ?3 AND event = ?4 AND record != ?1",
                [(_text(each), each.id, parse_instant(each.time), each.event) for each in signed],
            )

    def teach(self, send: Callable[[Example, str], object]) -> None:
        """Call `send` with each example that the job has yet to be told of, and with who gave the verdict."""
        with self._database.transaction() as database:
            waiting = database.execute("SELECT id, untaught FROM episodes WHERE untaught ORDER BY raised").fetchall()
        for episode_id, changes in waiting:
            case = self.require(episode_id)
            signatures = signatures_of(self.records(episode_id)) if case.name else ()
            if signatures or not case.name:
                by = next(act.by for act in reversed(case.acts) if act.verdict)
                send(Example(case.line, format_instant(case.onset), case.name, case.advice, signatures), by)
            elif case.cleared is None and case.diagnosis.category != "data":
                continue  # it is too young to have one
            with self._database.transaction(writes=True) as database:
                done = "UPDATE episodes SET untaught = 0 WHERE id = ? AND untaught = ?"
                database.execute(done, (episode_id, changes))

    def teach_again(self, known: Collection[str]) -> None:
        """For a job that knows only these names, as one does that has lost its state."""
        lacking = [name for name in self.names() if name.casefold() not in {each.casefold() for each in known}]
        with self._database.transaction(writes=True) as database:
            again = "UPDATE episodes SET untaught = untaught + 1 WHERE name IN (SELECT value FROM json_each(?))"
            database.execute(again, (_text(lacking),))

    def records(self, episode_id: str) -> list[Alarm]:
        """Oldest first."""
        with self._database.transaction() as database:
            return _records(database, episode_id)

    def clips(self, episode_id: str) -> list[PlotRecord]:
        """The readings around its first and last records."""
        with self._database.transaction() as database:
            rows = database.execute("SELECT record FROM clips WHERE episode = ? ORDER BY rowid", (episode_id,))
            return [msgspec.msgpack.decode(row[0], type=PlotRecord) for row in rows]

    def names(self) -> dict[str, str]:
        """The names that operators have given, each with the advice of its newest case that has any."""
        with self._database.transaction() as database:
            query = "SELECT name, advice FROM episodes WHERE name != '' ORDER BY name, advice != '', raised"
            return dict(database.execute(query))

    def _summarise(self, database: sqlite3.Connection, episode_id: str) -> None:
        """An episode's row follows from its records, in whatever order those came."""
        records, tracker = _records(database, episode_id), EpisodeTracker(self._period, keep=0)
        first, last = records[0], records[-1]
        for record in [*(each for each in records[:-1] if each.event != "cleared"), last]:
            episode = tracker.add(record)
        onset = min(parse_instant(first.onset), episode.raised_ms)
        row = {
            "id": episode_id,
            "line": first.line,
            "severity": episode.severity,
            "onset": onset,
            "raised": episode.raised_ms if first.event == "raised" else onset,  # its first record has expired
            "latest": episode.latest_ms,
            "cleared": None if episode.is_open else episode.latest_ms,
            "reason": last.reason,
            "diagnosis": _text(episode.diagnosis),
        }
        columns, values = ", ".join(row), ", ".join(f":{name}" for name in row)
        database.execute(
            f"INSERT INTO episodes ({columns}) VALUES ({values}) "
            f"ON CONFLICT (id) DO UPDATE SET ({columns}) = ({values}), "
            "untaught = untaught + (name != '' AND cleared IS NOT :cleared)",  # its last record has its best signature
            row,
        )


@contextmanager
def open_cases(plant: Plant) -> Iterator[CaseStore]:
    """The plant's database, which is made or migrated if need be."""
    with closing(Database(plant.database)) as database:
        store, name = CaseStore(database, plant.layout.period_ms), plant.layout.plant
        if (owner := store.setting("plant", str)) is None:
            store.add([], plant=name)
        elif owner != name:
            raise InputError(f"{database.path}: these are the episodes of {owner}; give {name} a `database` of its own")
        yield store


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _records(database: sqlite3.Connection, episode_id: str) -> list[Alarm]:
    query = "SELECT record FROM records WHERE episode = ? ORDER BY time, event = 'cleared', event"
    return [msgspec.json.decode(row[0], type=Alarm) for row in database.execute(query, (episode_id,))]


def _cases(database: sqlite3.Connection, where: str, values: Any) -> list[Case]:
    cases = []
    for row in database.execute(f"SELECT {', '.join(_COLUMNS)} FROM episodes WHERE {where}", values):
        fields = dict(zip(_COLUMNS, row, strict=True))
        fields["diagnosis"] = msgspec.json.decode(fields["diagnosis"], type=Alarm)
        acts = database.execute("SELECT act FROM acts WHERE episode = ? ORDER BY id", (fields["id"],))
        cases.append(Case(**fields, acts=[msgspec.json.decode(act, type=Act) for (act,) in acts]))
    return cases
