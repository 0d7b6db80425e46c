"""The figures that the page shows without its script: the verdict, and the rows of modes and sensors."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.report.contents import ReportContents
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.summary import Summary, Verdict
from stagewatch.pipeline.web.pages import Tile
from stagewatch.transforms.archives.tally import Tally


class ModeRow(NamedTuple):
    name: str
    share: float
    alarm_share: float


class SensorRow(NamedTuple):
    sensor: Sensor
    stage: str
    coverage: float
    bad: int
    spread: float | None
    blamed: int
    stuck: int

    @property
    def is_sparse(self) -> bool:
        return self.coverage < 0.9

    @property
    def is_misfit(self) -> bool:
        return self.spread is not None and self.spread > 1.5


def verdict(summary: Summary) -> tuple[str, str]:
    """How the run stands against the budget of false alarms, and whether that is `passed`, `failed` or neither."""
    budget = summary.budget
    if not any(line.watched_steps for line in summary.lines):
        return "No verdict: no step was watched", "failed"
    if budget.within_budget is None:
        if not budget.too_long_in_alarm:
            return "No verdict without labels", ""
        return "Long in alarm, with signs of wear" if sentences.is_wearing(summary) else "Too long in alarm", "failed"
    return f"False alarms: {sentences.budget_word(summary)}", "passed" if budget.within_budget else "failed"


def headline(summary: Summary) -> tuple[str, str]:
    """What was found, and how long the monitor was in alarm."""
    verdict, in_alarm = summary.labels, sentences.time_in_alarm(summary).capitalize()
    if verdict is None or not verdict.found + verdict.missed:
        return sentences.episodes_sentence(summary).removesuffix("."), in_alarm
    judged = counted(verdict.found + verdict.missed, "labelled fault")
    if verdict.false_alarms:
        quiet = f"with {counted(verdict.false_alarms, 'false alarm')}"
    else:
        quiet = "but too long in alarm" if summary.budget.too_long_in_alarm else "with no false alarm"
    return f"Found {verdict.found:,} of {judged}, {quiet}", in_alarm


def cautions(summary: Summary, zone: str) -> list[str]:
    """What would make a quiet page misleading."""
    found = [
        text.replace("`", "") for text in (sentences.advice(summary), sentences.unwatched_sentence(summary)) if text
    ]
    if rows := sum(summary.unused.rows.values()):
        found.append(f"{counted(rows, 'row')} of the archive went unused; “The data” below says why.")
    if strays := sentences.stray_labels(summary, zone):
        found.append(strays)
    return found


def tiles(summary: Summary) -> list[Tile]:
    budget, verdict = summary.budget, summary.labels
    episodes = summary.process_episodes + summary.trend_episodes + summary.data_episodes
    still_open = f", {summary.open_at_end:,} still open" if summary.open_at_end else ""
    trends = f"{summary.trend_episodes:,} trend, " * bool(summary.trend_episodes)
    kinds = f"{summary.process_episodes:,} process, {trends}{summary.data_episodes:,} data{still_open}"
    every, watched = sentences.budget_period(summary), sentences.span(budget.healthy_seconds)
    allowed = sentences.amount(budget.allowed)
    load = Tile(
        "Alarm load" + " a line" * (len(summary.lines) > 1),
        f"{sentences.amount(summary.episodes_per_day)} a day",
        ", ".join(f"{count:,} {level}" for level, count in summary.episodes_by_severity.items()),
    )
    in_alarm = Tile(
        "Time in alarm",
        sentences.percent(budget.alarm_share or 0),
        f"of {sentences.healthy_time(summary)}",
        bool(budget.too_long_in_alarm),
    )
    first = Tile("Episodes", f"{episodes:,}", kinds)
    if verdict is None:
        detail = f"in {watched}, at one every {every}; no labels to judge by"
        return [first, Tile("False alarms budgeted", allowed, detail, budget.too_many_alarms), in_alarm, load]
    detail = f"{sentences.count_word(summary)}: one every {every} allows {allowed} in {watched}"
    false_alarms = Tile("False alarms", f"{verdict.false_alarms:,}", detail, budget.too_many_alarms)
    return [first, *_label_tiles(verdict), false_alarms, in_alarm, load]


def _label_tiles(verdict: Verdict) -> Iterator[Tile]:
    judged, delay = verdict.found + verdict.missed, verdict.median_delay_seconds
    if judged:
        detail = f"{verdict.missed:,} missed"
        detail += f", {verdict.unwatched:,} of them while not watched" * bool(verdict.unwatched)
        detail += "" if delay is None else f"; median delay {sentences.span(delay)}"
        yield Tile("Faults found", f"{verdict.found:,} of {judged:,}", detail, verdict.missed > 0)
    if verdict.with_stage:
        wrong = sum(fault.right_stage is False for fault in verdict.faults)
        detail = f"{wrong:,} in another stage" + "; not every label names one" * (verdict.with_stage < judged)
        yield Tile("In the right stage", f"{verdict.right_stage:,} of {verdict.with_stage:,}", detail, wrong > 0)
    if verdict.right_name or verdict.wrong_name:
        detail = f"as known faults; {verdict.wrong_name:,} named wrongly"
        yield Tile("Named rightly", f"{verdict.right_name:,}", detail, verdict.wrong_name > 0)


def mode_rows(summary: Summary) -> list[ModeRow]:
    """Over all lines, the commonest first."""
    steps: Counter[str] = Counter()
    alarms: Counter[str] = Counter()
    for line in summary.lines:
        for name, mode in line.modes.items():
            steps[name] += mode.steps
            alarms[name] += mode.alarm_steps
    return [ModeRow(name, count / summary.steps, alarms[name] / count) for name, count in (+steps).most_common()]


def sensor_rows(contents: ReportContents, tally: Tally) -> list[SensorRow]:
    """Those that need a look come first."""
    sensors = [(sensor, stage.name) for stage in contents.layout.stages for sensor in stage.sensors]
    rows = [
        SensorRow(
            sensor,
            stage,
            coverage,
            int(tally.bad_by_sensor[sensor.name]),
            None if math.isnan(spread) else spread,
            contents.by_sensor[sensor.name, "process"],
            contents.by_sensor[sensor.name, "data"],
        )
        for (sensor, stage), coverage, spread in zip(
            sensors, contents.quality.coverage.tolist(), contents.quality.spread.tolist(), strict=True
        )
    ]
    return sorted(rows, key=lambda row: not (row.is_sparse or row.is_misfit or row.bad or row.stuck))
