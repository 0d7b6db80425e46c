"""What a backtest prints."""

from stagewatch.pipeline import terminal
from stagewatch.pipeline.backtest import sentences
from stagewatch.pipeline.backtest.episodes import Episode
from stagewatch.pipeline.backtest.summary import LabelResult, Summary

_SHOWN_LABELS = 25


def show_backtest(summary: Summary, first: list[Episode]) -> None:
    """Print the first episodes, each label's outcome, what was not used, and last the verdict."""
    several = len(summary.lines) > 1
    if first:
        _show_episodes(first, several)
        if hidden := summary.process_episodes + summary.data_episodes - len(first):
            terminal.say(f"... and {hidden:,} more in alarms.jsonl")
        terminal.say()
    if summary.labels and summary.labels.faults:
        _show_labels(summary.labels.faults, several)
        terminal.say()
    for note in summary.unused.notes:
        terminal.say(note, "yellow" if summary.unused.rows or summary.unused.values else "")
    terminal.say(sentences.episodes_sentence(summary), "bold")
    if summary.labels:
        terminal.say(sentences.faults_sentence(summary.labels), "bold")
    terminal.say(sentences.budget_sentence(summary), "bold" if summary.labels else "")


def _show_episodes(episodes: list[Episode], several: bool) -> None:
    rows = (
        [
            *[episode.raised.line] * several,
            terminal.clock(episode.raised.time),
            "open" if episode.is_open else sentences.span((episode.latest_ms - episode.raised_ms) / 1000),
            episode.latest.message,
        ]
        for episode in sorted(episodes, key=lambda episode: (episode.raised.line, episode.raised_ms))
    )
    terminal.table([*["line"] * several, "raised (UTC)", "lasted", "diagnosis"], rows, right=["lasted"])


def _show_labels(faults: list[LabelResult], several: bool) -> None:
    several = several or len({fault.line for fault in faults}) > 1
    if len(faults) > _SHOWN_LABELS:
        faults = sentences.failures_first(faults)
    rows = (
        [
            *[fault.line] * several,
            fault.description or terminal.clock(fault.start),
            " or ".join(fault.stages),
            sentences.outcome(fault),
            "" if fault.delay_seconds is None else sentences.span(fault.delay_seconds),
            terminal.fault_name(fault.named_fault or "")
            + f": {terminal.listed(fault.named_variables, 2)}" * bool(fault.named_variables),
            fault.named_stage or "",
        ]
        for fault in faults
    )
    headers = [*["line"] * several, "labelled fault", "true stage", "outcome", "after", "diagnosed as", "in stage"]
    terminal.table(headers, rows, right=["after"], most=_SHOWN_LABELS)
