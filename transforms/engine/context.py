"""What an engine works with, and which model that is after promotions and restarts."""

from contextlib import suppress
from copy import copy

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.catalogue import FaultCatalogue
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.alignment.grid import StepGrid
from stagewatch.transforms.core.commands import Command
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

    catalogue: the known faults, which are the model's, earlier models' and those that operators have taught.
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
        self.catalogue = model.catalogue
        self.grid = StepGrid(model.layout, alignment)
        self.period = model.layout.period_ms
        self.promoted_charts: tuple[str, ...] | None = None

    def monitor(self, line: str, state: bytes | None, plotted: bool = False) -> LineMonitor:
        silence = self.grid.timing.silence
        monitor = LineMonitor(self.model, line, state, max_silence_ms=silence, evidence=self.evidence or plotted)
        monitor.namer.catalogue = self.catalogue
        return monitor

    def with_model(self, model: PlantModel) -> "Context":
        """For another model of the same plant."""
        other = copy(self)
        other.model = model
        model.timezone = self.model.timezone
        other.promoted_charts = next((tuple(line.chart_names) for line in model.lines.values()), None)
        return other.knowing(self.catalogue.faults)

    def knowing(self, earlier: KnownFaults) -> "Context":
        """With these known faults, and the model's."""
        other, sensors = copy(self), [sensor.name for sensor in self.model.layout.sensors]
        if earlier.examples:
            other.catalogue = FaultCatalogue(earlier.taking(self.model.known, sensors))
        else:
            other.catalogue = self.model.catalogue
        return other

    def taught(self, command: Command) -> "Context":
        """After one of the `LESSONS`."""
        known = self.catalogue.faults
        if command.example:
            return self.knowing(known.adding([msgspec.structs.replace(command.example, by_command=True)]))
        with suppress(InputError):  # it has come twice
            known = known.renaming(str(command.fault), command.name or "", by_command=True)
        return self.knowing(known)


def serves_any_line(model: PlantModel) -> bool:
    return model.lines.keys() == {DEFAULT_LINE}
