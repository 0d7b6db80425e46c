"""The monitor of one line: closed steps in, scores and alarms out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise

import numpy as np

from stagewatch.charts.core.alarms import Alarm, Reason
from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints, Steps
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.given import as_block, require
from stagewatch.charts.core.layout import DEFAULT_LINE, default_max_silence
from stagewatch.charts.diagnosis.causes import DIAGNOSES
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.signatures import Signature
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.monitor import evidence as workings
from stagewatch.charts.monitor import scoring
from stagewatch.charts.monitor.conditions import Condition, Conditions
from stagewatch.charts.monitor.detector import Detector, Output
from stagewatch.charts.monitor.naming import Namer
from stagewatch.charts.monitor.off_scale import OffScale
from stagewatch.charts.monitor.preprocessing import Preprocessor
from stagewatch.charts.monitor.process.emitter import Emitter
from stagewatch.charts.monitor.process.episodes import Episodes
from stagewatch.charts.monitor.records import Records
from stagewatch.charts.monitor.results import CHANGING_MODE, IN_UNKNOWN_MODE, PAUSED, STOPPED, Result
from stagewatch.charts.monitor.state import Header, read_state, restore, write_state
from stagewatch.charts.monitor.trend.episodes import Trends
from stagewatch.charts.screening.screen import SILENT_STAGE, STUCK_STAGE, Event
from stagewatch.charts.screening.states import LONG_STATE, NEW_STATE
from stagewatch.charts.screening.timeline import NEVER, Rows

# Smaller passes lose time in handing work between threads. At twice this, the arrays' memory is mapped anew for each.
_CELLS_AT_A_TIME = 250_000
_FEWEST_ROWS_AT_A_TIME = 512
_LINE = ""  # its name among the paused sensors


class LineMonitor:
    """Watches one line. However its steps are cut into blocks, and wherever it is restored, the results are the same.

    state: from `state()` of an earlier monitor with the same model.
    max_silence_ms: how long a stage may send nothing before it is reported silent.
    evidence: whether results carry the readings, predictions and signatures behind the alarms.
    """

    def __init__(
        self,
        model: PlantModel,
        line: str = DEFAULT_LINE,
        state: bytes | None = None,
        max_silence_ms: int | None = None,
        evidence: bool = False,
    ) -> None:
        require(model, PlantModel, "stagewatch.transforms.read_model opens a model file")
        self._model, self._line, self._evidence = model, line, evidence
        self._fitted = fitted = model.for_line(line)
        period, accept_after = model.layout.period_ms, model.settings.accept_after_ms
        self._max_silence = max((max_silence_ms or default_max_silence(period)) // period, 1)
        self._accept_steps = max(accept_after // period, 1) if accept_after else None
        self._columns, self._sensors = len(model.layout.columns), len(model.layout.sensors)
        self._most_rows = max(_CELLS_AT_A_TIME // self._columns, _FEWEST_ROWS_AT_A_TIME)
        self._header, arrays = read_state(state) if state else (Header(model.id, period), {})
        header = self._header
        if header.model != model.id:
            raise InputError(f"line {line}: the state belongs to model {header.model}, not to {model.id}")
        self.preprocessor = Preprocessor(model.timeline, fitted, self._max_silence)
        self.parts = self.preprocessor.start() | scoring.start(fitted) | {"trend": fitted.trend.start()}
        restore(header, arrays, self.parts, fitted)
        self.scorer = scorer = scoring.Scorer(fitted, self.parts, header.mode, header.first_row)
        self._records = records = Records(model, line, lambda: scorer.mode)
        self.namer = Namer(model, line, records, header.episodes)
        self._trends = Trends(header.trends, self.parts["trend"], records, self.namer)
        if fitted.own_levels and not arrays:
            self._trends.start_in_a_pool(fitted.own_levels.get(line), {})
        self._emitter, diagnose = Emitter(records, scorer, evidence, self.namer), DIAGNOSES[model.settings.diagnosis]
        remembered = header.episodes, header.accepted, header.passed
        self._conditions = Conditions(header.conditions, records, self._is_withheld)
        off_scale = OffScale(scorer, self._conditions)
        others = self._emitter, self._trends, off_scale
        self._episodes = Episodes(scorer, *others, diagnose, self._accept_steps, *remembered)
        self._trends.withheld = lambda step: (
            self._episodes.held_since(step) | {*self._paused_sensors(), *off_scale.sensors}
        )
        self._detector = Detector(scorer, self._episodes, self._trends, off_scale, self._tell_conditions)

    @property
    def last_step(self) -> int | None:
        return None if (last := self._next_step - 1) == NEVER else last

    @property
    def open_episodes(self) -> int:
        return len(self._header.records)

    def levels(self) -> tuple[Floats, Floats]:
        """How far each sensor is from its fitted level, and a healthy reading's spread about that; both in its unit."""
        fitted, spread = self._fitted, np.zeros(self._sensors)
        spread[fitted.watched_columns] = np.hypot(self.scorer.model.levels.scale, fitted.trend.deviation)
        return self._moved(), spread

    @property
    def signatures(self) -> dict[str, Signature]:
        """The clearest so far of each open process episode, by its id."""
        return {episode.record.id: episode.signature for episode in self._header.episodes if episode.record}

    def state(self) -> bytes:
        """All that the monitor remembers. Its size does not grow with the steps seen."""
        self._header.first_row, self._header.mode = self.scorer.first_row, self.scorer.mode
        return write_state(self._header, self.parts)

    def update(self, steps: Ints, values: Floats) -> Result:
        """Take the next steps: `values` is (steps, columns) in the order of the layout's columns, NaN where missing.

        Step n is the instant n periods after the Unix epoch. Steps must rise, and may leave gaps.
        """
        _, steps, values = as_block(Steps(self._line, steps, values), self._model.layout, self._columns)
        if len(steps) and self.last_step is not None and steps[0] <= self.last_step:
            raise InputError(f"line {self._line}: step {steps[0]} is not after step {self.last_step}, which is closed")
        fitted, rows = self._fitted, self.preprocessor.rows(self.parts, steps, values)
        count = len(rows.steps)
        out = Output.empty(fitted, count, self._evidence)
        out.unwatched[~rows.watched] = STOPPED
        if _LINE in self._header.paused:
            out.unwatched[rows.steps < self._header.paused[_LINE]] = PAUSED
            rows = rows._replace(watched=out.unwatched == 0)
        for start, end in pairwise(_cuts(rows.watched, self._most_rows)):
            whole = end - start == count
            self._advance(rows if whole else rows.between(start, end), out if whole else out.between(start, end))

        if rows.idle.any():
            for k in np.flatnonzero(np.diff(fitted.screen.bounds)):
                out.stage_scores[:, k, rows.idle[:, fitted.screen.source[fitted.screen.bounds[k]]]] = np.nan
        kept = slice(None) if count == len(steps) else rows.given
        found = None
        if out.evidence is not None:
            readings = rows.values[kept, : self._sensors]
            explanations, self._emitter.explanations = self._emitter.explanations, []
            found = workings.evidence(fitted, readings, out.evidence[:, kept], explanations)
        return Result(
            alarms=self._records.take(),
            steps=rows.steps[kept],
            signal=out.signal[kept],
            alarm=out.alarm[kept],
            statistics=out.statistics[:, kept].T,
            stage_scores=out.stage_scores[:, :, kept].transpose(2, 0, 1),
            evidence=found,
            modes=None if out.modes is None else out.modes[kept],
            moved=self._moved(),
            unwatched=out.unwatched[kept] if out.unwatched.any() else None,
        )

    def replay(self, mode: int, readings: Readings) -> Iterator[tuple[Flags, list[Alarm]]]:
        """Take readings of one mode as a fit has prepared them. Yields each judged run's `alarm` flags and records."""
        for start, end in pairwise(_cuts(readings.judged, self._most_rows)):
            out = Output.empty(self._fitted, end - start, evidence=False)
            out.alarm[:] = False
            self._detector.run(mode, readings.between(start, end), np.ones(end - start, bool), out)
            if readings.judged[start]:
                yield out.alarm, self._records.take()

    def take_over(self, header: Header, last: int) -> None:
        """Go on after the `last` step of another model's monitor, with its pauses and what it knew to be worn."""
        period = self._model.layout.period_ms
        if last != NEVER:
            self.parts["timeline"]["clock"][0, 0] = last * header.period_ms // period
        self._header.paused = {name: until * header.period_ms // period for name, until in header.paused.items()}
        if own_levels := self._fitted.own_levels:
            worn, numbers = (episode.record.variables[0] for episode in header.trends.open), self._sensor_numbers
            known = {numbers[each.name]: each.shift for each in worn if each.name in numbers}
            self._trends.start_in_a_pool(own_levels.get(self._line), known)

    def pass_over(self, stage_names: Iterable[str]) -> list[Alarm]:
        """Report these stages silent now, without waiting for the steps that would show it."""
        if self.last_step is None:
            return []
        stages = [k for k, stage in enumerate(self._model.layout.stages) if stage.name in set(stage_names)]
        for k, onset in self._fitted.screen.give_up_on(self.parts["screen"], stages, self._max_silence).items():
            self._conditions.begin(Condition(SILENT_STAGE, k, onset))
        return self._after_command("normal")

    def accept(self, episode_id: str) -> list[Alarm]:
        """Make an open process or trend episode's change the new normal, and move the fitted level to it."""
        if trend := self._trends.find(episode_id):
            self._trends.accept(episode_id, [trend.sensor], [], self._next_step)
        elif not self._conditions.accept(episode_id):
            self._episodes.accept(episode_id, self._next_step)
        return self._after_command("accepted")

    def undo(self, episode_id: str) -> list[Alarm]:
        """Take back one of the latest acceptances. A change that is still there is then raised anew."""
        undone = self._header.conditions.accepted.pop(episode_id, None), self._trends.undo(episode_id)
        if not (self._episodes.undo(episode_id) or any(undone)):
            raise InputError(f"no recently accepted episode has the id {episode_id!r}")
        return self._after_command("normal")

    def pause(self, until_step: int, sensor: str | None = None) -> list[Alarm]:
        """Watch the line, or one sensor, again only from `until_step`. A step that is past ends an earlier pause."""
        if sensor is not None and all(each.name != sensor for each in self._model.layout.sensors):
            raise InputError(f"line {self._line} has no sensor {sensor!r}")
        self._header.paused[sensor or _LINE] = until_step
        if until_step > self._next_step and (sensor is None or sensor in self._sensor_numbers):
            self._episodes.pause(self._next_step, self._sensor_numbers[sensor] if sensor else None)
        return self._after_command("paused")

    @property
    def is_quiet(self) -> bool:
        """Whether nothing is open but trends, so that a step at which nothing happens only advances the `parts`."""
        header = self._header
        return not (
            header.episodes or header.conditions.present or header.conditions.records or header.paused or self._evidence
        )

    @property
    def has_own_model(self) -> bool:
        return len(self._model.lines) > 1

    def move_to(self, parts: dict[str, Arrays]) -> None:
        """Keep these parts of the state in the given arrays from now on."""
        for name, arrays in parts.items():
            for key, array in arrays.items():
                array[:] = self.parts[name][key]
            self.parts[name].update(arrays)
        self._trends.rebind(self.parts["trend"])

    def look_at_trends(self) -> list[Alarm]:
        """After a step that was taken together with other lines', and that `trend.advance` says needs a look."""
        self._trends.look(self._next_step - 1)
        return self._records.take()

    @property
    def _next_step(self) -> int:
        return self.parts["timeline"]["clock"].item(0) + 1

    @property
    def _sensor_numbers(self) -> dict[str, int]:
        sensors = self._model.layout.sensors
        return {sensors[column].name: j for j, column in enumerate(self._fitted.watched_columns)}

    def _moved(self) -> Floats:
        moved = np.zeros(self._sensors)
        moved[self._fitted.watched_columns] = self.scorer.model.movement @ self._trends.levels
        return moved

    def _paused_sensors(self) -> dict[int, int]:
        pauses = self._header.paused
        return {j: pauses[name] for name, j in self._sensor_numbers.items() if name in pauses} if pauses else {}

    def _after_command(self, reason: Reason) -> list[Alarm]:
        self._tell_conditions(self._next_step, reason)
        return self._records.take()

    def _advance(self, rows: Rows, out: Output) -> None:
        """Take rows that are all watched, or all not, in runs between the rows at which something else happens."""
        count, pauses = len(rows.steps), self._header.paused
        readings, out.signal[:], events, modes = self.preprocessor.prepare(self.parts, rows, self._paused_sensors())
        by_row: dict[int, list[Event]] = defaultdict(list)
        for event in events:
            by_row[int(np.searchsorted(rows.steps, event[1]))].append(event)
        cuts = {0, count, *by_row, *(np.searchsorted(rows.steps, [*pauses.values()]).tolist() if pauses else ())}
        if out.modes is not None and modes is not None:
            out.modes[:] = modes
            cuts.update((np.flatnonzero(np.diff(modes) | np.diff(readings.judged)) + 1).tolist())
        start = 0
        while start < count:
            self._take_events(by_row[start], int(rows.steps[start]), bool(rows.watched[0]))
            end = min(cut for cut in (*cuts, *self._acceptance_rows(rows.steps)) if cut > start)
            whole = end - start == count
            part = out if whole else out.between(start, end)
            part.alarm[:] = bool(self._header.conditions.records) and self._conditions.in_alarm
            mode = 0 if part.modes is None else int(part.modes[0])
            if not rows.watched[0]:
                self._detector.stop(int(rows.steps[start]), part)
            elif mode < 0 or not self._fitted.by_mode[mode]:
                part.unwatched[:] = IN_UNKNOWN_MODE
                self._detector.skip(part)
            else:
                part.unwatched[:] = 0 if readings.judged[start] else CHANGING_MODE
                self._detector.run(
                    mode, readings if whole else readings.between(start, end), rows.given[start:end], part
                )
            start = end

    def _acceptance_rows(self, steps: Ints) -> list[int]:
        if not (self._accept_steps and self._header.conditions.records):
            return []
        return [int(np.searchsorted(steps, due)) for due, _ in self._conditions.lasted(self._accept_steps)]

    def _take_events(self, events: list[Event], step: int, watched: bool) -> None:
        """Take the screen's and the states' events at one step, and what falls due at it."""
        for at, together in groupby(sorted(events, key=lambda event: event[1]), key=lambda event: event[1]):
            for _, _, kind, subject, onset, value in together:
                if onset == NEVER:
                    self._conditions.end((NEW_STATE, LONG_STATE) if kind == NEW_STATE else (kind,), subject)
                else:
                    self._conditions.begin(Condition(kind, subject, onset, value))
            self._tell_conditions(at, "normal" if watched else "stopped")
        header = self._header
        ended = [name for name, until in header.paused.items() if until <= step]
        for name in ended:
            del header.paused[name]
        if ended:
            self._tell_conditions(step)
        if self._accept_steps and header.conditions.records:
            for due, episode_id in self._conditions.lasted(self._accept_steps):
                if due <= step and self._conditions.accept(episode_id):
                    self._tell_conditions(step, "accepted")

    def _tell_conditions(self, step: int, reason: Reason = "normal") -> None:
        if self._header.conditions.present or self._header.conditions.records:
            self._records.alarms += self._conditions.tell(step, reason)

    def _is_withheld(self, condition: Condition, step: int) -> bool:
        """Nothing is told of what is paused. Nor of sensors that freeze in a wide upset, such as a shutdown."""
        paused, layout, bounds = self._header.paused, self._model.layout, self._fitted.screen.bounds
        names, sensors = [_LINE], range(condition.subject, condition.subject + 1)
        if condition.is_state:
            names.append(layout.columns[condition.subject].name)
        elif condition.kind not in (STUCK_STAGE, SILENT_STAGE):
            names.append(layout.columns[self._fitted.screen.source[condition.subject]].name)
        else:
            sensors = range(bounds[condition.subject], bounds[condition.subject + 1])
        if any(paused.get(name, NEVER) > step for name in names):
            return True
        is_new = condition.is_stuck and condition.group not in self._header.conditions.records
        return is_new and any(
            episode.record
            and len(episode.record.variables) > 1
            and episode.first_step <= condition.onset + 1
            and (episode.new_causes or set(sensors) & set(episode.held(self.scorer.mode)))
            for episode in self._episodes.open
        )


@kernel
def _cuts(watched: Flags, most: int) -> list[int]:
    """Row numbers that cut the rows into runs of at most `most`, each all watched or all not."""
    cuts = [0]
    for t in range(1, len(watched) + 1):
        if t == len(watched) or watched[t] != watched[t - 1] or t - cuts[-1] == most:
            cuts.append(t)
    return cuts
