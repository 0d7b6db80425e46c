"""Which episode found which labelled fault, and whether it named the right stage."""

import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stagewatch.charts.core.alarms import Alarm, FaultyVariable
from stagewatch.charts.core.times import format_instant, nearest_step, parse_instant
from stagewatch.charts.known.examples import LONGEST_NAME
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results.episodes import SETTLING_STEPS, TrackedEpisode, blamed
from stagewatch.pipeline.results.summary import LabelResult, Verdict

GRACE_STEPS = 10  # an alarm may follow a label's end by this much, and an onset precede its start
_MOST_CANDIDATES = 16  # episodes kept for one label; more faults than this hardly overlap


@dataclass
class _Candidate:
    """An episode that may have found a label, at `step`. `joined`: it was open already, and then named the fault."""

    step: int
    joined: bool
    diagnosis: Alarm


@dataclass
class LabelProgress:
    """A label, with its ends in steps, and what has been seen of it so far. `unwatched` counts steps by reason."""

    label: Label
    first: int
    last: int
    steps: int = 0
    signals: int = 0
    already_in_alarm: bool = False
    unwatched: Counter[str] = field(default_factory=Counter)
    episodes: int = 0
    resembles: str | None = None
    candidates: dict[str, _Candidate] = field(default_factory=dict)


class LabelMatcher:
    def __init__(self, labels: Sequence[Label], period_ms: int) -> None:
        self._period = period_ms
        self._cases = [
            LabelProgress(label, nearest_step(label.start_ms, period_ms), nearest_step(label.end_ms, period_ms))
            for label in labels
        ]
        self._by_line: dict[str, list[LabelProgress]] = defaultdict(list)
        for case in self._cases:
            self._by_line[case.label.line].append(case)
        self._ends = {line: np.array([(c.first, c.last) for c in cases]).T for line, cases in self._by_line.items()}

    def overlapping(self, line: str, first: int, last: int) -> list[LabelProgress]:
        """The line's labels that overlap these steps."""
        if line not in self._ends:
            return []
        starts, ends = self._ends[line]
        return [self._by_line[line][i] for i in np.flatnonzero((starts <= last) & (ends >= first))]

    def add(self, episode: TrackedEpisode) -> None:
        """Take in the episode's latest record, and mark the episode if it belongs to a label."""
        alarm, step = episode.latest, episode.latest_ms // self._period
        for case in self.overlapping(alarm.line, step - SETTLING_STEPS - GRACE_STEPS, step):
            if candidate := case.candidates.get(alarm.id):
                if step <= candidate.step + SETTLING_STEPS:
                    candidate.diagnosis = alarm
            elif step <= case.last + GRACE_STEPS and self._finds(alarm, case):
                if alarm.event == "raised":
                    episode.labelled = True
                    case.episodes += 1
                if len(case.candidates) < _MOST_CANDIDATES:
                    case.candidates[alarm.id] = _Candidate(step, alarm.event != "raised", alarm)
            is_its_own = alarm.id in case.candidates or episode.raised_ms // self._period >= case.first
            if is_its_own and alarm.resembles and step <= case.last + GRACE_STEPS:
                case.resembles = alarm.resembles.name

    def verdict(self, false_alarms: int) -> Verdict:
        results = [self._result(case) for case in self._cases]
        outcomes = [result.outcome for result in results]
        delays = [result.delay_seconds for result in results if result.delay_seconds is not None]
        shares = [result.signal_share for result in results if result.signal_share is not None]
        return Verdict(
            found=outcomes.count("found"),
            missed=outcomes.count("missed"),
            no_data=outcomes.count("no_data"),
            right_stage=sum(bool(result.right_stage) for result in results),
            with_stage=sum(bool(result.stages) and result.outcome != "no_data" for result in results),
            false_alarms=false_alarms,
            median_delay_seconds=statistics.median(delays) if delays else None,
            mean_signal_share=statistics.fmean(shares) if shares else None,
            faults=results,
            right_name=sum(result.right_name is True for result in results),
            wrong_name=sum(result.right_name is False for result in results),
            unwatched=sum(result.outcome == "missed" and bool(result.unwatched) for result in results),
        )

    def _finds(self, alarm: Alarm, case: LabelProgress) -> bool:
        if alarm.category == "data":
            return alarm.event == "raised" and self._is_the_labelled_outage(alarm, case)
        return alarm.event == "raised" or (alarm.event == "updated" and bool(self._new_variables(alarm, case)))

    def _is_the_labelled_outage(self, alarm: Alarm, case: LabelProgress) -> bool:
        """Sensors stick and fall silent during other faults too, so something more must tie this one to the label."""
        label = case.label
        if label.stages and not any(stage.name in label.stages for stage in alarm.stages):
            return False
        words = "|".join(map(re.escape, (alarm.fault, *blamed(alarm))))
        described = re.search(rf"(?<!\w)({words})(?!\w)", label.description, re.IGNORECASE)
        return bool(described) or abs(parse_instant(alarm.onset) // self._period - case.first) <= GRACE_STEPS

    def _new_variables(self, alarm: Alarm, case: LabelProgress) -> list[FaultyVariable]:
        """Those whose fault began with the label."""
        return [v for v in alarm.variables if parse_instant(v.onset) // self._period >= case.first - GRACE_STEPS]

    def _result(self, case: LabelProgress) -> LabelResult:
        label = case.label
        result = LabelResult(
            line=label.line,
            start=format_instant(label.start_ms),
            end=format_instant(label.end_ms),
            stages=tuple(label.stages),
            description=label.description,
            outcome="found" if case.candidates else "missed" if case.steps else "no_data",
            already_in_alarm=case.already_in_alarm,
            unwatched=case.unwatched.most_common(1)[0][0] if 2 * case.unwatched.total() > case.steps else None,
            episodes=case.episodes,
            signal_share=case.signals / case.steps if case.steps else None,
        )
        if case.resembles:
            result.resembles, name = case.resembles, label.description[:LONGEST_NAME]
            result.right_name = name.casefold() == case.resembles.casefold() if name else None
        if case.candidates:
            self._diagnose(result, case, *self._choose(case))
        return result

    def _choose(self, case: LabelProgress) -> tuple[_Candidate, str | None]:
        """The first episode, and the first stage that it names, passing over what other labels account for."""
        named = [(candidate, self._named_stages(candidate, case)) for candidate in case.candidates.values()]
        for candidate, stages in named:
            others = self.overlapping(case.label.line, candidate.step - GRACE_STEPS, candidate.step + SETTLING_STEPS)
            taken = {s for other in others if candidate.diagnosis.id in other.candidates for s in other.label.stages}
            if own := [stage for stage in stages if stage in case.label.stages or stage not in taken]:
                return candidate, own[0]
        candidate, stages = named[0]
        return candidate, next(iter(stages), None)

    def _named_stages(self, candidate: _Candidate, case: LabelProgress) -> list[str]:
        if candidate.joined:
            return [variable.stage for variable in self._new_variables(candidate.diagnosis, case)]
        return [stage.name for stage in candidate.diagnosis.stages]

    def _diagnose(self, result: LabelResult, case: LabelProgress, found: _Candidate, stage: str | None) -> None:
        alarm = found.diagnosis
        variables = self._new_variables(alarm, case) if found.joined else alarm.variables
        in_stage = [variable for variable in variables if variable.stage == stage]
        result.episode = alarm.id
        result.delay_seconds = (found.step - case.first) * self._period / 1000
        result.named_stage = stage
        result.named_variables = tuple(variable.name for variable in in_stage)
        result.named_fault = in_stage[0].fault if in_stage else alarm.fault
        result.right_stage = stage in result.stages if result.stages else None
