"""Writes the report so that a failure in it costs no alarm and no score."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results.summary import Summary
from stagewatch.transforms.archives.tally import Tally


class Reporter:
    """Writes report.html and episodes.parquet, or neither. After a `failure` it does nothing more."""

    def __init__(
        self, folder: Path, model: PlantModel, labels: Sequence[Label] | None = None, zone: str = "UTC"
    ) -> None:
        self.failure: Exception | None = None
        self._page, self._clips = folder / "report.html", folder / "episodes.parquet"
        with self._guarded():
            from stagewatch.pipeline.report.contents import ReportContents

            self._contents = ReportContents(model, self._clips, labels, zone)

    def add(self, line: str, result: Result, labelled: Collection[str]) -> None:
        if not self.failure:
            with self._guarded():
                self._contents.add(line, result, labelled)

    def write(self, summary: Summary, tally: Tally) -> None:
        if not self.failure:
            with self._guarded():
                from stagewatch.pipeline.report.page import render

                self._contents.finish()
                self._page.write_bytes(render(self._contents, summary, tally).encode())

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failure = error
            self._page.unlink(missing_ok=True)
            self._clips.unlink(missing_ok=True)
