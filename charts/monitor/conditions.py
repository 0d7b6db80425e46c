"""Episodes that need no statistics: tags and stages that are stuck or silent, strange states and missed events."""

from collections.abc import Callable
from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm, Fault, FaultyStage, FaultyVariable, Reason
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.states import state_name
from stagewatch.charts.core.times import roughly
from stagewatch.charts.core.wording import listed
from stagewatch.charts.diagnosis.sentences import clock
from stagewatch.charts.monitor.records import Records, cleared
from stagewatch.charts.screening.recurrences import OVERDUE, TOO_OFTEN
from stagewatch.charts.screening.screen import SILENT_SENSOR, SILENT_STAGE, STUCK_SENSOR, STUCK_STAGE
from stagewatch.charts.screening.states import LONG_STATE, NEW_STATE

OFF_SCALE = TOO_OFTEN + 1
_MESSAGES = {
    STUCK_SENSOR: "{name} in {stage} has not changed since {since}, and is not being watched; check the sensor.",
    STUCK_STAGE: "No sensor in {stage} has changed since {since}, and it is not being watched; check its feed.",
    SILENT_SENSOR: "{name} in {stage} has had no usable reading since {since}, and is not being watched; check it.",
    SILENT_STAGE: "{stage} has sent no usable reading since {since}, and is not being watched; check its feed.",
    NEW_STATE: "{name} in {stage} has been {state} since {since}, a state that the history does not have.",
    LONG_STATE: "{name} in {stage} has been {state} since {since}, far longer than it ever was in the history.",
    OVERDUE: "The event that recurs in {name} in {stage} has not come for {wait}, far longer than ever in the history.",
    TOO_OFTEN: "The event that recurs in {name} in {stage} has come again after {wait}, far sooner than it used to.",
    OFF_SCALE: "{name} in {stage} has read about {gain} times its usual level since {since}, where the model does not "
    "hold, and is not being watched; check its unit and range, or fit again.",
}
_INPUT = "The input {name} has {what} since {since}, so what depends on it is watched less closely; check it."
_STRAIGHT = "{names} has only followed a straight line since {since}, as when a historian fills a gap; check the feed."
_TOGETHER = {
    "stuck": "{names} all stopped changing at {since}, and are not being watched; check the feed, or for a shutdown.",
    "silent": "{names} have sent no usable reading since {since}, and are not being watched; check the feed.",
}
_NEW_MODE = "{name} has been {state} since {since}, a mode that the model lacks, so the line is not being watched."


class Condition(msgspec.Struct, frozen=True):
    """`subject` is a stage for a stage's `kind`, a column of the layout for a state's, and else one of the model.

    code: the state's, or the slope of readings that are stuck on a line, or the steps since a recurring event,
    or the gain of a sensor that is off its scale.
    """

    kind: int
    subject: int
    onset: int
    code: float = 0.0

    @property
    def is_state(self) -> bool:
        return self.kind in (NEW_STATE, LONG_STATE)

    @property
    def is_process(self) -> bool:
        return self.is_state or self.kind in (OVERDUE, TOO_OFTEN)

    @property
    def is_stuck(self) -> bool:
        return self.kind in (STUCK_SENSOR, STUCK_STAGE)

    @property
    def group(self) -> str:
        """Names its episode. All that froze at one step is one episode, and so is all that fell silent."""
        is_alone = self.is_process or self.kind == OFF_SCALE
        return f"{self.kind}:{self.subject}:{self.onset}" if is_alone else f"{self.fault}:{self.onset}"

    @property
    def fault(self) -> Fault:
        if self.kind == OFF_SCALE:
            return "sensor_bias"
        return "process_shift" if self.is_process else "stuck" if self.is_stuck else "silent"


class ConditionState(msgspec.Struct):
    """present: what holds now. records: the open episodes' by group. accepted: states, by their episodes' ids."""

    present: list[Condition] = []
    records: dict[str, Alarm] = {}
    accepted: dict[str, Condition] = {}


class Conditions:
    """Keeps the open episodes in step with the conditions that are present, and not `withheld`."""

    def __init__(self, state: ConditionState, records: Records, withheld: Callable[[Condition, int], bool]) -> None:
        self.state, self._records, self._withheld = state, records, withheld

    @property
    def in_alarm(self) -> bool:
        return any(record.category == "process" for record in self.state.records.values())

    def begin(self, condition: Condition) -> None:
        self.state.present.append(condition)

    def end(self, kinds: tuple[int, ...], subject: int) -> None:
        self.state.present = [each for each in self.state.present if each.kind not in kinds or each.subject != subject]

    def accept(self, episode_id: str) -> bool:
        """Whether a strange state has this id. A new state is normal from then on, and a long one this once."""
        for condition in self.state.present:
            record = self.state.records.get(condition.group)
            if record and record.id == episode_id and record.category == "process":
                if self._is_mode(condition):
                    raise InputError("a mode that the model lacks cannot be watched; fit again, or pause the line")
                self.state.accepted[episode_id] = condition
                return True
        return False

    def lasted(self, steps: int) -> list[tuple[int, str]]:
        """The step at which each strange state will have lasted so long, with its episode's id.

        An unknown mode is not among them: its episode is the only sign that the line is not being watched.
        """
        open_ = ((each, self.state.records.get(each.group)) for each in self.state.present if not self._is_mode(each))
        return [(each.onset + steps, told.id) for each, told in open_ if told and told.category == "process"]

    def tell(self, step: int, reason: Reason = "normal") -> list[tuple[int, Alarm]]:
        """The records that bring the episodes up to date. Those that have ended are cleared for this `reason`."""
        state, groups = self.state, dict[str, list[Condition]]()
        state.accepted = {
            key: old for key, old in state.accepted.items() if old.kind == NEW_STATE or old in state.present
        }
        for condition in state.present:
            if not self._is_accepted(condition) and not self._withheld(condition, step):
                groups.setdefault(condition.group, []).append(condition)
        now = self._records.time(step)
        told = [cleared(state.records.pop(group), now, reason) for group in list(state.records) if group not in groups]
        for group, members in groups.items():
            record, last = self._record(members, now), state.records.get(group)
            if not last or (record.stages, record.variables) != (last.stages, last.variables):
                state.records[group] = msgspec.structs.replace(record, id=last.id, event="updated") if last else record
                told.append(state.records[group])
        return [(step, record) for record in told]

    def _is_mode(self, condition: Condition) -> bool:
        layout = self._records.layout
        return condition.is_state and layout.mode is not None and layout.mode.name == self._place(condition)[0]

    def _is_input(self, condition: Condition) -> bool:
        return condition.kind in (STUCK_SENSOR, SILENT_SENSOR) and condition.subject >= len(self._records.places)

    def _is_accepted(self, condition: Condition) -> bool:
        same = (condition.kind, condition.subject, condition.code)
        accepted = self.state.accepted.values()
        return any(old == condition or (NEW_STATE, old.subject, old.code) == same for old in accepted)

    def _record(self, members: list[Condition], now: str) -> Alarm:
        first, layout = members[0], self._records.layout
        began, fault = self._records.time(first.onset), first.fault
        places = [self._place(member) for member in members]
        name, _, stage = places[0]
        words = {"name": name, "stage": stage, "since": clock(began, self._records.local(now))}
        fields: dict[str, Any] = {"category": "data", "severity": "low" if name and len(members) == 1 else "medium"}
        stages = dict.fromkeys(stage for _, _, stage in places)
        template = _MESSAGES[first.kind]
        words["names"] = listed([name or stage for name, _, stage in places])
        if first.is_stuck and any(member.code for member in members):
            template = _STRAIGHT.replace("has", "have") if len(members) > 1 else _STRAIGHT
        elif len(members) > 1:
            template = _TOGETHER[fault]
        elif self._is_input(first):
            template, words["what"] = _INPUT, "not changed" if first.is_stuck else "had no usable reading"
            fields["severity"] = "medium"
        elif first.kind == OFF_SCALE:
            words["gain"], fields["severity"] = f"{float(f'{first.code:.2g}'):g}", "medium"
        elif first.kind in (OVERDUE, TOO_OFTEN):
            words["wait"] = roughly(first.code * layout.period_ms)
            fields = {"category": "process", "severity": "medium"}
        elif first.is_state:
            words["state"] = state_name(first.code, layout.columns[first.subject].states)
            fields["severity"] = "medium"
            if self._is_mode(first):
                template, fields["mode"] = _NEW_MODE, words["state"]
                stages = dict.fromkeys(each.name for each in layout.stages)
            fields["category"] = "process"
        return self._records.record(
            (fault, stage, name, first.onset),
            event="raised",
            time=now,
            onset=began,
            fault=fault,
            stages=tuple(map(FaultyStage, stages)),
            variables=tuple(
                FaultyVariable(name, stage, 0.0, unit, fault, began) for name, unit, stage in places if name
            ),
            message=template.format(**words),
            **fields,
        )

    def _place(self, condition: Condition) -> tuple[str, str, str]:
        """The sensor's name and unit, which a whole stage lacks, and the stage's name."""
        layout = self._records.layout
        if condition.kind in (STUCK_STAGE, SILENT_STAGE):
            return "", "", layout.stages[condition.subject].name
        if self._is_input(condition):  # its stage is the first that depends on it
            fitted = self._records.fitted
            column, taps = fitted.screen.source[condition.subject], fitted.usual.cascade.taps
            first = next(iter(taps.row[fitted.screen.source[taps.column] == column]), 0)
            return layout.columns[column].name, layout.columns[column].unit, self._records.places[first].stage
        if not condition.is_state:
            return self._records.places[condition.subject][:3]
        tag = layout.columns[condition.subject]
        return (
            tag.name,
            "",
            next((stage.name for stage in layout.stages if tag in stage.sensors), layout.stages[0].name),
        )
