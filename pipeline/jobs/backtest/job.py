"""The job behind `backtest`."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.outputs import atomic_folder
from stagewatch.pipeline.jobs.backtest.source import BacktestSource
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.report.reporter import Reporter
from stagewatch.pipeline.results.episodes import TrackedEpisode
from stagewatch.pipeline.results.screen import show_backtest
from stagewatch.pipeline.results.summary import Summary
from stagewatch.pipeline.results.writer import Results
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.embedded.runner import run_embedded
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.engine.replayed import Replayed
from stagewatch.transforms.graph.arguments import by_reference
from stagewatch.transforms.graph.monitor_plant import MonitorPlant

# summary.json comes last: where it is present, the rest is whole.
OUTPUTS = ("alarms.jsonl", "rejects.jsonl", "scores.parquet", "episodes.parquet", "report.html", "summary.json")


def run_backtest(
    plant: Plant,
    data: Sequence[str],
    model: PlantModel,
    out: str,
    labels: Sequence[Label] | None = None,
    report: bool = True,
    beam_args: Sequence[str] = (),
    replayed: Replayed | None = None,
) -> None:
    """Replay `data`, write the results into the folder `out`, and print them."""
    with atomic_folder(out, OUTPUTS) as folder:
        done = write_backtest(plant, data, model, folder, labels, report, beam_args, replayed)
    show_backtest(done.summary, done.first_episodes, plant.timezone)
    if done.report_failure:
        raise RuntimeError(f"the report failed; the alarms, scores and summary are in {out}") from done.report_failure
    terminal.say(f"Open {Path(out, 'report.html')} for the report." if report else f"The results are in {out}.")


class Finished(NamedTuple):
    summary: Summary
    tally: Tally
    first_episodes: dict[str, list[TrackedEpisode]]
    report_failure: Exception | None


def write_backtest(
    plant: Plant,
    data: Sequence[str | pa.Table],
    model: PlantModel,
    folder: Path,
    labels: Sequence[Label] | None,
    report: bool,
    beam_args: Sequence[str] = (),
    replayed: Replayed | None = None,
) -> Finished:
    """Replay `data`, and write the results into `folder`."""
    with ExitStack() as files, terminal.progress("Backtesting") as progress:
        results = Results(folder, model, labels, files)
        reporter = Reporter(folder, model, labels, plant.timezone) if report else None

        def sink(scores: LineScores) -> None:
            labelled = results.add(*scores)
            if reporter:
                reporter.add(*scores, labelled)

        if beam_args:
            from stagewatch.pipeline.jobs.backtest.cluster import replay_on_cluster

            tally = replay_on_cluster(plant, data, model, report, beam_args, folder, sink, replayed)
        else:
            tally = _replay_embedded(plant, data, model, report, progress, sink, replayed)
    summary = results.summary(tally)
    (folder / "rejects.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(tally.rejects))
    (folder / "summary.json").write_bytes(summary.to_json())
    if reporter:
        reporter.write(summary, tally)
    return Finished(summary, tally, results.episodes.first, reporter.failure if reporter else None)


def _replay_embedded(
    plant: Plant,
    data: Sequence[str | pa.Table],
    model: PlantModel,
    evidence: bool,
    progress: Callable[[float], None],
    sink: Callable[[LineScores], object],
    replayed: Replayed | None,
) -> Tally:
    archive = Archive(data, plant.layout, plant.archive)
    source = BacktestSource(archive, model)
    monitor = MonitorPlant(by_reference(model), plant.alignment, evidence=evidence, replayed=replayed)
    run_embedded(source.blocks(progress), monitor, scores=sink)
    if source.refusal:
        raise InputError(source.refusal)
    return archive.tally
