"""When a process episode is worth a record, and what that says."""

from msgspec.structs import replace

from stagewatch.charts.core.alarms import SEVERITIES, Alarm, ChartSignal, FaultyStage, Reason
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.causes import MOST_CAUSES
from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.diagnosis.isolation import WINDOW, chance
from stagewatch.charts.diagnosis.sentences import describe, told_fault
from stagewatch.charts.diagnosis.sizes import matters, severity
from stagewatch.charts.monitor import evidence
from stagewatch.charts.monitor.naming import Namer, Naming
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.process.tracking import Measurement, measure
from stagewatch.charts.monitor.records import Records, cleared, rounded
from stagewatch.charts.monitor.results import Explanation
from stagewatch.charts.monitor.scoring import Scorer

_FREE_UPDATES = 6  # after these, the pause between updates doubles each time
_LONGEST_PAUSE = 256  # rows
_NEW_SIZE, _GROWN_SIZE = 1.15, 1.5  # the change of size that is worth an update, while diagnosing and afterwards


class Emitter:
    """Its records go to `records.alarms`. If it is to explain them, it gathers `explanations` until they are taken."""

    def __init__(self, records: Records, scorer: Scorer, explains: bool, namer: Namer) -> None:
        self._records, self._scorer, self._explains, self._namer = records, scorer, explains, namer
        self.explanations: list[Explanation] = []

    def tell(self, episode: Episode, step: int, statistics: Floats) -> None:
        """Raise the episode if it has come to matter, or update it if it has changed enough."""
        scorer, last, limits = self._scorer, episode.record, self._records.fitted.limits
        if over := (statistics > limits).nonzero()[0].tolist():
            episode.charts = tuple(self._signal(i, statistics[i], limits[i]) for i in over)
        causes = self._told(episode)
        if not causes or episode.returning or episode.creeping:
            return
        sizes, rival = [measure(scorer, episode, cause) for cause in causes], causes[0].close_rival
        rival_variable = rival.variable if rival else -1
        naming = self._namer.process(scorer, episode, step)
        told = None if last and naming.is_news(last) else last
        if told and rival_variable == episode.rival_variable and not self._differs(episode, told, causes, sizes):
            return
        episode.raised_step = episode.raised_step if last else step
        record = self._namer.named(self._record(episode, step, causes, sizes), naming)
        if told and not self._may_update(episode, record, told):
            return
        episode.record, episode.rival_variable = record, rival_variable
        episode.record_row, episode.updates = scorer.row, episode.updates + 1
        self._records.alarms.append((step, record))
        if self._explains:
            row, places = scorer.row - 1, self._records.places
            self.explanations.append(evidence.explanation(scorer.model, places, record, step, row, causes))

    def clear(self, episode: Episode, step: int, reason: Reason, has_trend: bool) -> None:
        """A change is accepted as it is now, and what is left of a spike by then is a shift."""
        if not (last := episode.record):
            return
        if reason == "accepted":
            causes = [
                replace(cause, became="process_shift") if cause.fault == "spike" else cause
                for cause in self._told(episode) or episode.causes[:1]
            ]
            now = self._record(episode, step, causes, [measure(self._scorer, episode, each) for each in causes])
            last = self._namer.named(now, Naming(resembles=last.resembles))
        last = replace(last, signature=episode.signature)
        self._records.alarms.append((step, cleared(last, self._records.time(step), reason, has_trend)))

    def _told(self, episode: Episode) -> list[Cause]:
        return [cause for cause in episode.all_causes if matters(self._scorer.model, cause)][:MOST_CAUSES]

    def _signal(self, chart: int, statistic: float, limit: float) -> ChartSignal:
        names = tuple(self._records.places[variable].name for variable in self._scorer.selected(chart))
        return ChartSignal(self._records.fitted.chart_names[chart], rounded(statistic), rounded(limit), names)

    def _record(self, episode: Episode, step: int, causes: list[Cause], sizes: list[Measurement]) -> Alarm:
        records, model, now = self._records, self._scorer.model, self._records.time(step)
        variables, stages, levels, bounds = [], dict[str, float](), [], model.cascade.bounds
        for cause, size in zip(causes, sizes, strict=True):
            j, place = cause.variable, records.places[cause.variable]
            fault = told_fault(model, cause)
            variables.append(records.variable(j, fault, min(cause.onset, step), size.shift, size.expected, size.level))
            p_value = rounded(chance(cause.z, bounds[place.stage_number + 1] - bounds[place.stage_number]), 2)
            stages[place.stage] = min(p_value, stages.get(place.stage, 1.0))
            levels.append(severity(model, j, variables[-1], place.operating_limits))
        return records.record(
            ("process", episode.raised_step),
            event="updated" if episode.record else "raised",
            category="process",
            time=now,
            onset=variables[0].onset,
            fault=variables[0].fault,
            stages=tuple(FaultyStage(*entry) for entry in stages.items()),
            variables=tuple(variables),
            charts=episode.charts or (episode.record.charts if episode.record else ()),
            message=describe(model, causes, tuple(variables), records.places, records.local(now)),
            severity=max(levels, key=SEVERITIES.index),
        )

    def _may_update(self, episode: Episode, record: Alarm, last: Alarm) -> bool:
        """An upset that keeps changing is told less and less often, unless it reaches a further stage."""
        pause = min(2 ** min(max(episode.updates - _FREE_UPDATES, 0), 16), _LONGEST_PAUSE)
        spreads = not {stage.name for stage in record.stages} <= {stage.name for stage in last.stages}
        return self._scorer.row - episode.record_row >= pause or spreads or last.fault == "spike"

    def _differs(self, episode: Episode, last: Alarm, causes: list[Cause], sizes: list[Measurement]) -> bool:
        records, model, told = self._records, self._scorer.model, {old.name: old for old in last.variables}
        names = [records.places[cause.variable].name for cause in causes]
        if set(names) != told.keys() or names[0] != last.variables[0].name:
            return True
        tolerance = _NEW_SIZE if episode.new_causes else _GROWN_SIZE
        # A fault that shrinks has mostly ended, and the record that clears it will say so.
        is_steady = not episode.new_causes and self._scorer.row - episode.changed_row > WINDOW
        for name, cause, size in zip(names, causes, sizes, strict=True):
            old, j = told[name], cause.variable
            if (told_fault(model, cause), records.time(cause.onset)) != (old.fault, old.onset):
                return True
            if is_steady or abs(size.shift) * tolerance >= abs(cause.shift):
                if size.shift != old.shift and not 1 / tolerance < size.shift / (old.shift or 1e-300) < tolerance:
                    return True
                new = records.variable(j, old.fault, cause.onset, size.shift, size.expected, size.level)
                level = severity(model, j, new, records.places[j].operating_limits)
                if SEVERITIES.index(level) > SEVERITIES.index(last.severity):
                    return True
        return False
