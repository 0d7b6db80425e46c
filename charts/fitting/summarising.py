"""Writing a fit's summary."""

import math

import numpy as np
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.core.states import state_name
from stagewatch.charts.core.times import Duration, format_instant, roughly
from stagewatch.charts.core.wording import counted, listed
from stagewatch.charts.fitted.summary import (
    FitSummary,
    ModeSummary,
    RecurringSummary,
    SensorSummary,
    ShiftSummary,
    Treatment,
    UpsetSummary,
)
from stagewatch.charts.fitting.history import FEWEST_STEPS, History
from stagewatch.charts.fitting.limits import Limits
from stagewatch.charts.fitting.mode_model import ModeFit
from stagewatch.charts.fitting.preprocessing import Preprocessed
from stagewatch.charts.fitting.recurring import Recurrence
from stagewatch.charts.fitting.sensors import FEWEST_CHANGES, copies
from stagewatch.charts.fitting.shifts import Shift
from stagewatch.charts.fitting.upsets import Upset
from stagewatch.charts.models.modes import Modes
from stagewatch.charts.screening.recognition import missing_codes

_MOST_NAMES = 8
_JUMPY = 3.0  # a sensor whose residuals are compressed from below this many deviations would have raised the limits
_TREATMENTS: dict[Treatment, str] = {
    "unwatched": f"Not watched, with fewer than {FEWEST_CHANGES} changes in the history",
    "constant": "Constant in the history, so that any move beyond `min_shift` is an alarm",
    "state": "States, so that a new one or a very long one is an alarm",
    "slow": "Sampled slowly, so that only a fresh value counts",
    "wandering": "Wandering in normal running, so judged against a moving baseline",
}


def summarise(preprocessed: Preprocessed, modes: Modes, labels: Ints, fits: list[ModeFit | None]) -> FitSummary:
    """`labels` are the rows' modes. The sensors are described as they are in the commonest mode."""
    history, fitted = preprocessed.history, [each for each in fits if each]
    period, steps = (
        history.layout.period_ms,
        np.concatenate([each.history.steps[each.history.usable] for each in fitted]),
    )
    names = history.names
    sensors = _sensors(history, fitted[0], names)
    periods = sorted((p for each in fitted for p in upset_summaries(each.history, each.upsets)), key=lambda p: p.start)
    mode_summaries = _modes(history, modes, labels)
    notes = [f"Learned from {len(steps):,} steps ({roughly(len(steps) * period)}) of normal running."]
    if preprocessed.running_steps > history.usable.sum():
        notes.append(f"They are long runs from all over the {preprocessed.running_steps:,} that it has.")
    for count, what in (
        (preprocessed.stopped_steps, "when the plant was stopped or settling"),
        (preprocessed.excluded_steps, "that the plant file or the labels exclude"),
        (sum(upset.steps for upset in periods), f"in {counted(len(periods), 'upset')}"),
    ):
        if count:
            notes.append(f"Left out {count:,} steps {what}.")
    shifts = tuple(shift_summary(each.history, shift) for each in fitted for shift in each.shifts)
    notes += [_shift_note(shift, history) for shift in shifts[:_MOST_NAMES]]
    line_share = _watched_share(preprocessed, fitted)
    running = [preprocessed.running_shares.get(sensor.stage, 1.0) for sensor in sensors]
    watched_share = line_share * float(np.mean(running))
    notes.append(f"It would have watched {_percent(watched_share)} of the history's time.")
    if shares := sorted(preprocessed.running_shares.items(), key=lambda entry: entry[1]):
        each = [f"{stage} for {_percent(share * line_share)}" for stage, share in shares]
        notes.append(f"Stages that stop by themselves would have been watched less: {listed(each, _MOST_NAMES)}.")
    recurring = tuple(_recurring(kind, history, names) for kind in preprocessed.recurrences)
    notes += [
        f"An event in {listed(event.sensors)} came {event.count:,} times, about every {roughly(event.every * period)}. "
        f"It lasts {roughly(event.steps * period)}, and raises no alarm while it looks as it did in the history."
        for event in recurring[:_MOST_NAMES]
    ]
    notes += _mode_notes(history, mode_summaries, fits)
    if len(modes.centres):
        apart = np.ptp(modes.centres, axis=0) / history.moments[1][: modes.centres.shape[1]]
        notes.append(f"The modes differ most in {listed([names[j] for j in np.argsort(-apart)[:3]])}.")
    notes += _sensor_notes(history, fitted[0], sensors, names)
    return FitSummary(
        start=format_instant(steps.min() * period),
        end=format_instant(steps.max() * period),
        steps=len(steps),
        stopped_steps=preprocessed.stopped_steps,
        excluded_steps=preprocessed.excluded_steps,
        upsets=tuple(periods),
        sensors=sensors,
        notes=tuple(notes),
        modes=mode_summaries,
        shifts=shifts,
        watched_share=watched_share,
        recurring=recurring,
    )


def _percent(share: float) -> str:
    return f"{math.floor(1000 * share) / 10:g}%"


def _recurring(kind: Recurrence, history: History, names: list[str]) -> RecurringSummary:
    every = int(np.median(np.diff(history.steps[kind.rows])))
    return RecurringSummary(tuple(names[j] for j in kind.sensors), len(kind.rows), every, kind.low.shape[1])


def _watched_share(preprocessed: Preprocessed, fits: list[ModeFit]) -> float:
    """Stops, settling and modes without a model go unwatched. An upset would have been watched."""
    judged = sum(fit.judged_steps for fit in fits) / int(preprocessed.history.usable.sum())
    return judged * preprocessed.running_steps / (preprocessed.running_steps + preprocessed.stopped_steps)


def shift_summary(history: History, shift: Shift) -> ShiftSummary:
    start, end = map(format_instant, history.steps[[shift.start, shift.end - 1]] * history.layout.period_ms)
    return ShiftSummary(start, end, history.names[shift.sensor], shift.size, shift.gradual)


def _shift_note(shift: ShiftSummary, history: History) -> str:
    unit = next(sensor.unit for sensor in history.layout.sensors if sensor.name == shift.sensor)
    size = f"{abs(shift.size):.3g} {unit}".strip()
    moved = f"crept up to {size}" if shift.gradual else f"stood {size}"
    side = "above" if shift.size > 0 else "below"
    return f"Allowed for a shift: {shift.sensor} {moved} {side} its level from {shift.start} to {shift.end}."


def _modes(history: History, modes: Modes, labels: Ints) -> tuple[ModeSummary, ...]:
    tag, entered = history.layout.mode, labels[np.flatnonzero(np.diff(labels, prepend=-2))]
    return tuple(
        ModeSummary(
            name=state_name(code, tag.states) if tag else f"mode {k + 1}",
            steps=int((labels == k).sum()),
            spells=int((entered == k).sum()),
            settle_steps=int(modes.settle_steps[k]),
        )
        for k, code in enumerate(modes.codes if modes.several else ())
    )


def _mode_notes(history: History, modes: tuple[ModeSummary, ...], fits: list[ModeFit | None]) -> list[str]:
    if not modes:
        return []
    tag = history.layout.mode
    notes = [f"{tag.name} names {counted(len(modes), 'mode')}." if tag else f"Found {len(modes)} modes of running."]
    for mode, fit in zip(modes, fits, strict=True):
        note = f"{'Mode ' * bool(tag)}{mode.name if tag else mode.name.capitalize()} has {counted(mode.steps, 'step')}"
        if not fit:
            notes.append(f"{note}, and is not watched, since a model needs {FEWEST_STEPS} settled ones.")
            continue
        resting = np.flatnonzero((fit.history.constant & ~history.constant)[: history.sensors])
        names = [history.layout.sensors[history.screen.source[j]].name for j in resting]
        note += f" in {counted(mode.spells, 'spell')}, and takes {counted(mode.settle_steps, 'step')} to settle"
        notes.append(f"{note}. At rest in it: {listed(names, _MOST_NAMES)}." if names else f"{note}.")
    return notes


def _sensor_notes(history: History, fit: ModeFit, sensors: tuple[SensorSummary, ...], names: list[str]) -> list[str]:
    found = {what: [sensor.name for sensor in sensors if sensor.treatment == key] for key, what in _TREATMENTS.items()}
    twins = copies(history.fresh[:, : history.sensors])
    found["Copies of another sensor"] = [f"{names[j]} of {names[i]}" for j, i in twins.items()]
    jumpy = np.flatnonzero(fit.model.cascade.compression < _JUMPY)
    found["Jumping about in normal running, so that their jumps count for less and do not raise the limits"] = [
        names[j] for j in jumpy
    ]
    notes = [f"{what}: {listed(which, _MOST_NAMES)}." for what, which in found.items() if which]
    for column in dict.fromkeys(history.screen.source.tolist()):
        tag = history.layout.columns[column]
        if tag.kind == "reading" and (codes := missing_codes(history.values[history.usable, column])):
            values = ", ".join(f"{code:.8g}" for code in codes)
            notes.append(
                f"Warning: {tag.name} has readings that look like codes for a missing value. They blunt the monitor, "
                f"so give it `missing_values: [{values}]` in the plant file, and fit again."
            )
    return notes


def with_limits(summary: FitSummary, limits: Limits, period_ms: int, budget_ms: int) -> FitSummary:
    budgets, trial = summary.steps * period_ms / budget_ms, limits.trial
    covers = f"{budgets:,.1f} times" if budgets >= 1 else f"{float(f'{100 * budgets:.2g}'):g}% of"
    part = "it" if trial.steps >= summary.steps else f"{trial.steps:,} of its steps"
    note = (
        f"The history is {covers} the budget of one false alarm in {Duration(budget_ms)}. Run over {part}, the monitor "
        f"gave {counted(trial.episodes, 'false alarm')} and was in alarm {trial.alarm_share:.1%} of the time."
    )
    if limits.extrapolated:
        note += " It is too short to set the limits by counting, so they extrapolate each chart's tail."
    return replace(
        summary,
        false_alarms=trial.episodes,
        alarm_share=trial.alarm_share,
        extrapolated=limits.extrapolated,
        notes=(*summary.notes, note),
    )


def _sensors(history: History, fit: ModeFit, names: list[str]) -> tuple[SensorSummary, ...]:
    summaries, cascade = [], fit.model.cascade
    for stage in history.layout.stages:
        for sensor in stage.sensors:
            if sensor.name not in names[: history.sensors]:
                summaries.append(
                    SensorSummary(sensor.name, stage.name, "state" if sensor.kind == "state" else "unwatched")
                )
                continue
            j = names.index(sensor.name)
            own = cascade.taps.row == j
            summaries.append(
                SensorSummary(
                    sensor.name,
                    stage.name,
                    _treatment(history, fit, j),
                    noise=float(cascade.scale[j]),
                    explained=max(1 - float(cascade.scale[j] / fit.history.moments[1][j]) ** 2, 0.0),
                    lags=int(cascade.taps.lag[own].max(initial=0)),
                    predictors=tuple(dict.fromkeys(names[i] for i in np.unique(cascade.taps.column[own]) if i != j)),
                )
            )
    return tuple(summaries)


def _treatment(history: History, fit: ModeFit, j: int) -> Treatment:
    if history.constant[j]:
        return "constant"
    return "wandering" if fit.model.cascade.wander.rate[j] else "slow" if history.held[j] else "normal"


def upset_summaries(history: History, upsets: list[Upset]) -> tuple[UpsetSummary, ...]:
    """Upsets that overlap make one period."""
    groups: list[list[Upset]] = []
    for upset in sorted(upsets):
        if groups and upset.start <= max(other.end for other in groups[-1]):
            groups[-1].append(upset)
        else:
            groups.append([upset])
    periods = []
    for group in groups:
        start, end = group[0].start, max(upset.end for upset in group)
        worst = dict.fromkeys(history.names[upset.sensor] for upset in sorted(group, key=lambda upset: -upset.severity))
        times = history.steps[[start, end - 1]] * history.layout.period_ms
        periods.append(UpsetSummary(format_instant(times[0]), format_instant(times[1]), end - start, tuple(worst)[:3]))
    return tuple(periods)
