"""What a backtest prints."""

from itertools import chain, zip_longest

from stagewatch.charts.core.times import local_clock
from stagewatch.charts.core.wording import listed
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.episodes import TrackedEpisode
from stagewatch.pipeline.results.summary import LabelResult, Summary

SHOWN_EPISODES = 15
_SHOWN_LABELS = 25


def show_backtest(summary: Summary, kept: dict[str, list[TrackedEpisode]], zone: str) -> None:
    """Print the first episodes, each label's outcome, what was not used, and last the verdict."""
    several = len(summary.lines) > 1
    # Each category has its turn, so that many of one do not hide the others.
    first = [*filter(None, chain.from_iterable(zip_longest(*kept.values())))][:SHOWN_EPISODES]
    if first:
        _show_episodes(first, several, zone, judged=summary.labels is not None)
        if hidden := summary.process_episodes + summary.trend_episodes + summary.data_episodes - len(first):
            terminal.say(f"... and {hidden:,} more in alarms.jsonl")
        terminal.say()
    if summary.labels and summary.labels.faults:
        _show_labels(summary.labels.faults, several, zone)
        terminal.say()
    for note in summary.unused.notes:
        terminal.say(note, "yellow" if summary.unused.rows or summary.unused.values else "")
    if strays := sentences.stray_labels(summary, zone):
        terminal.warn(strays)
    terminal.say(sentences.episodes_sentence(summary), "bold")
    terminal.say(sentences.watched_sentence(summary))
    if any(line.watched_steps for line in summary.lines) and (unwatched := sentences.unwatched_sentence(summary)):
        terminal.say(unwatched, "yellow")
    if accepted := sentences.accepted_sentence(summary):
        terminal.say(f"{accepted} {sentences.accepted_faults(summary)}".strip())
    if wearing := sentences.wearing_sentence(summary, zone):
        terminal.say(wearing)
    if summary.labels:
        terminal.say(sentences.faults_sentence(summary.labels), "bold")
    if in_alarm := sentences.time_in_alarm(summary):
        terminal.say(f"{in_alarm.capitalize()}.", "bold")
    terminal.say(sentences.budget_sentence(summary), "bold" if summary.labels else "")
    if advice := sentences.advice(summary):
        terminal.say(advice, "yellow")


def _show_episodes(episodes: list[TrackedEpisode], several: bool, zone: str, judged: bool) -> None:
    rows = (
        [
            *[episode.raised.line] * several,
            local_clock(episode.raised.time, zone),
            "open" if episode.is_open else sentences.span((episode.latest_ms - episode.raised_ms) / 1000),
            episode.severity,
            _story(episode, judged),
        ]
        for episode in sorted(episodes, key=lambda episode: (episode.raised.line, episode.raised_ms))
    )
    terminal.table([*["line"] * several, f"raised ({zone})", "lasted", "severity", "diagnosis"], rows, right=["lasted"])


def _story(episode: TrackedEpisode, judged: bool) -> str:
    """The diagnosis, with what a reader could not tell from it."""
    mode = episode.raised.mode
    parts = [
        "False alarm." * (judged and episode.is_process and not episode.labelled),
        f"[{mode}]" * bool(mode),
        episode.diagnosis.message,
        "Accepted as the new normal." * (episode.latest.reason == "accepted"),
    ]
    return " ".join(filter(None, parts))


def _show_labels(faults: list[LabelResult], several: bool, zone: str) -> None:
    several = several or len({fault.line for fault in faults}) > 1
    if len(faults) > _SHOWN_LABELS:
        faults = sentences.failures_first(faults)
    rows = (
        [
            *[fault.line] * several,
            local_clock(fault.start, zone),
            fault.description,
            sentences.outcome(fault),
            "" if fault.delay_seconds is None else sentences.span(fault.delay_seconds),
            _named(fault),
            f"{fault.named_stage}, not {' or '.join(fault.stages)}"
            if fault.right_stage is False
            else fault.named_stage or "",
        ]
        for fault in faults
    )
    headers = [*["line"] * several, f"from ({zone})", "labelled fault", "outcome", "after", "diagnosed as", "in stage"]
    terminal.table(headers, rows, right=["after"], most=_SHOWN_LABELS)


def _named(fault: LabelResult) -> str:
    parts = terminal.fault_name(fault.named_fault or ""), listed(fault.named_variables, 2)
    return fault.resembles or ": ".join(filter(None, parts))
