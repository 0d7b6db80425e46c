"""What each engine says of its lines, and the job's state that follows from all of them."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import msgspec

from stagewatch.charts.core.times import format_instant
from stagewatch.charts.core.wording import listed
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.examples import KnownFault
from stagewatch.transforms.alignment.grid import NEVER
from stagewatch.transforms.alignment.lines import CLOSED_AT
from stagewatch.transforms.core.plots import PlotRecord
from stagewatch.transforms.core.state import Counters, JobState, LineState, OpenEpisode, Pause, SensorLevel, Unwatched
from stagewatch.transforms.core.status import Heartbeat
from stagewatch.transforms.engine.levels import furthest
from stagewatch.transforms.engine.lines import Lines
from stagewatch.transforms.engine.pauses import in_force
from stagewatch.transforms.engine.scores import by_chart_and_stage

_REFUSED_FOR_MS = 600_000  # after its last rejected reading
_NOT_RUNNING = {
    "stopped": "is stopped, or has yet to settle after its start",
    "changing_mode": "is changing its mode",
    "unknown_mode": "runs in a mode that the model has not learned",
}


class EngineSummary(msgspec.Struct, kw_only=True):
    """As in `JobState`. A pause is among `pauses` until the engine drops it, and need not be in force.

    lapsing: what counts as unwatched only until an instant of the wall clock, since a quiet engine sends no summary.
    """

    at: int
    episodes: list[OpenEpisode] = []
    pauses: list[Pause] = []
    lines: dict[str, LineState] = {}
    accepted: dict[str, str] = {}
    unwatched: list[Unwatched] = []
    lapsing: list[tuple[Unwatched, int]] = []
    plotted: list[str] = []
    scores: dict[str, dict[str, dict[str, float | None]]] = {}
    levels: list[SensorLevel] = []
    known: list[KnownFault] = []
    waiting_readings: int = 0
    plots: list[PlotRecord] = []


class JobHealth(NamedTuple):
    """What a job knows of itself besides its engines' summaries. `started` is in milliseconds."""

    plant: str
    period_ms: int
    runner: Literal["embedded", "cluster"]
    model: str
    started: int
    problems: Sequence[str] = ()
    counters: Counters = Counters()
    not_fitted: Sequence[Unwatched] = ()


def summarise(lines: Lines, now: int) -> EngineSummary:
    context, monitors, book, table = lines.context, lines.monitors, lines.episodes, lines.aligner.lines
    if context.plots:
        in_alarm = (
            line for line, own in book.open.items() if any(each.record.category == "process" for each in own.values())
        )
        monitors.plot_only(monitors.plotter.wanted(monitors, in_alarm, now))
    summary = EngineSummary(
        at=now,
        episodes=[each for line, own in book.open.items() for each in monitors.with_signatures(line, own)],
        pauses=lines.pauses.listed(),
        accepted={episode: line for line, own in book.accepted.items() for episode in own},
        lapsing=list(_lapsing(lines, now)),
        plotted=monitors.plotter.lines,
        levels=lines.levels.measure(monitors) if context.plots else [],
        waiting_readings=int(lines.aligner.surplus().sum()),
        known=list(context.catalogue.listed.values()),
        plots=monitors.plotter.take(),
    )
    closed_at = table.fields[CLOSED_AT].tolist()
    for line in monitors:
        step, last, aligned = monitors.last_step(line), monitors.last.get(line), table.by_name.get(line)
        at = closed_at[aligned.place] if aligned else NEVER
        time = None if step is None else step * context.period
        summary.lines[line] = LineState(time, None if at == NEVER else at, last.mode if last else None)
        if step is None:
            summary.unwatched.append(Unwatched("no_steps", f"Line {line} has yet to close a step.", line))
        elif last and last.unwatched in _NOT_RUNNING:
            summary.unwatched.append(Unwatched("not_running", f"Line {line} {_NOT_RUNNING[last.unwatched]}.", line))
        if last and last.scores and line in monitors.plotter:
            summary.scores[line] = by_chart_and_stage(context.model, line, last.scores)
    return summary


def _lapsing(lines: Lines, now: int) -> Iterator[tuple[Unwatched, int]]:
    for line, until in lines.aligner.stalled().items():
        yield Unwatched("stalled", f"Line {line} gets messages and closes no step; see the rejects.", line), until
    lines.refused = {line: each for line, each in lines.refused.items() if now - each[1] < _REFUSED_FOR_MS}
    for line, (reason, at) in lines.refused.items():
        yield Unwatched("refused", f"The readings of line {line} are rejected: {reason}.", line), at + _REFUSED_FOR_MS


def not_fitted(model: PlantModel) -> list[Unwatched]:
    """The sensors that the fit left out, on any line."""
    summaries = (sensor for line in model.lines.values() for sensor in line.summary.sensors)
    if not (names := list(dict.fromkeys(sensor.name for sensor in summaries if sensor.treatment == "unwatched"))):
        return []
    where = " on some lines" * (len(model.lines) > 1)
    return [Unwatched("not_fitted", f"The model does not watch {listed(names)}{where}.", None, tuple(names))]


def job_state(job: JobHealth, summaries: Sequence[EngineSummary], now: int) -> JobState:
    lines = {name: line for each in summaries for name, line in each.lines.items()}
    steps = [line.last_step for line in lines.values() if line.last_step is not None]
    episodes = sorted((episode for each in summaries for episode in each.episodes), key=lambda each: each.urgency)
    pauses = list(dict.fromkeys(pause for each in summaries for pause in each.pauses))
    if pauses:
        next_steps = {name: line.last_step and line.last_step + job.period_ms for name, line in lines.items()}
        pauses = list(in_force(pauses, next_steps, now))
    unwatched = [item for each in summaries for item in each.unwatched]
    unwatched += [item for each in summaries for item, until in each.lapsing if until > now]
    problems, lag = list(job.problems), job.counters.lag
    if stalled := sorted(str(item.line) for item in unwatched if item.reason == "stalled"):
        problems.append(f"messages arrive and no step closes on {listed(stalled)}; see the rejects")
    heartbeat = Heartbeat(
        plant=job.plant,
        time=format_instant(now),
        runner=job.runner,
        started=format_instant(job.started),
        model=job.model,
        problems=tuple(problems),
        lines=len(steps),
        open_episodes=len(episodes),
        pauses=len(pauses),
        lag_messages=sum(messages for _, _, messages, _ in lag),
        lag_seconds=round(max((seconds for *_, seconds in lag), default=0.0), 1),
        oldest_step=format_instant(min(steps)) if steps else None,
        newest_step=format_instant(max(steps)) if steps else None,
    )
    return JobState(
        heartbeat=heartbeat,
        episodes=episodes,
        pauses=pauses,
        unwatched=[*unwatched, *job.not_fitted],
        lines=lines,
        accepted={episode: line for each in summaries for episode, line in each.accepted.items()},
        plotted=[line for each in summaries for line in each.plotted],
        scores={line: scores for each in summaries for line, scores in each.scores.items()},
        levels=furthest(level for each in summaries for level in each.levels),
        known=max(summaries, key=lambda each: each.at).known if summaries else [],
        counters=msgspec.structs.replace(job.counters, waiting_readings=sum(e.waiting_readings for e in summaries)),
    )
