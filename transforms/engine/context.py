"""What an engine works with, and which model that is after promotions and restarts."""

from copy import copy

import msgspec

from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.alignment.grid import StepGrid
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine.replayed import Replayed


class ModelChoice(msgspec.Struct, frozen=True):
    """Model ids: the one that the job was last started with, the one in force, and those that promotions replaced."""

    given: str
    in_force: str
    replaced: tuple[str, ...] = ()

    def promoting(self, model: str) -> "ModelChoice":
        return ModelChoice(self.given, model, tuple(sorted({*self.replaced, self.in_force} - {model})))

    def started_with(self, given: str) -> "ModelChoice":
        """A start never brings back a model that an operator has replaced, whichever of them its file now holds."""
        if given == self.given or given in self.replaced:
            return ModelChoice(given, self.in_force, self.replaced)
        return ModelChoice(given, given)


class Context:
    """evidence: scores keep their readings and predictions. plots: summaries bring readings for live plots.

    replayed: commands that a backtest carries out again. promoted_charts: those of `model`, if it was promoted.
    """

    def __init__(
        self,
        model: PlantModel,
        alignment: Alignment,
        evidence: bool = False,
        replayed: Replayed | None = None,
        plots: bool = False,
    ) -> None:
        self.model, self.alignment, self.evidence, self.replayed, self.plots = (
            model,
            alignment,
            evidence,
            replayed,
            plots,
        )
        self.grid = StepGrid(model.layout, alignment)
        self.period = model.layout.period_ms
        self.promoted_charts: tuple[str, ...] | None = None

    def monitor(self, line: str, state: bytes | None, plotted: bool = False) -> LineMonitor:
        silence = self.grid.timing.silence
        return LineMonitor(self.model, line, state, max_silence_ms=silence, evidence=self.evidence or plotted)

    def with_model(self, model: PlantModel) -> "Context":
        """For another model of the same plant."""
        other = copy(self)
        other.model = model
        model.timezone = self.model.timezone
        other.promoted_charts = next((tuple(line.chart_names) for line in model.lines.values()), None)
        return other


def serves_any_line(model: PlantModel) -> bool:
    return model.lines.keys() == {DEFAULT_LINE}
