"""A fitted plant: all that monitoring needs."""

import hashlib
from functools import cached_property
from typing import Any

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, FitSettings, Layout
from stagewatch.charts.core.wording import listed
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.fitted.storage import read_model, write_model
from stagewatch.charts.known.catalogue import FaultCatalogue
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.charts.known.signatures import SignatureSpace
from stagewatch.charts.screening.timeline import Timeline


class PlantModel:
    """What `fit` learned: one model that serves any line, or one for each line of the history.

    timezone: that of its messages. Setting another changes neither its file nor its id.
    """

    def __init__(
        self,
        layout: Layout,
        settings: FitSettings,
        lines: dict[str, LineModel],
        known: KnownFaults | None = None,
        timezone: str = "UTC",
    ) -> None:
        self.known, self.timezone, self._stored_zone = known or KnownFaults(), timezone, timezone
        self.layout, self.settings, self.lines = layout, settings, lines
        self._spaces: dict[tuple[str, int], SignatureSpace] = {}
        self.timeline = Timeline(layout)

    @cached_property
    def id(self) -> str:
        """Names the model in its alarms, and depends on its contents alone."""
        return hashlib.sha256(self.to_bytes()).hexdigest()[:12]

    @cached_property
    def catalogue(self) -> FaultCatalogue:
        return FaultCatalogue(self.known)

    def signature_space(self, line: str, mode: int = 0) -> SignatureSpace:
        if (key := (line if line in self.lines else DEFAULT_LINE, mode)) not in self._spaces:
            fitted, sensors = self.for_line(line), self.layout.sensors
            names, model = [sensors[column].name for column in fitted.watched_columns], fitted.by_mode[mode]
            assert model
            self._spaces[key] = SignatureSpace(names, model.cascade, model.levels, model.movement)
        return self._spaces[key]

    def knowing(self, known: KnownFaults) -> "PlantModel":
        """The same model with these known faults, and so with another id."""
        return PlantModel(self.layout, self.settings, self.lines, known, self.timezone)

    def serves(self, line: str) -> bool:
        return line in self.lines or self.lines.keys() == {DEFAULT_LINE}

    def for_line(self, line: str) -> LineModel:
        if not self.serves(line):
            raise InputError(f"the model has no line {line!r}; it was fitted on {listed(list(self.lines))}")
        return self.lines.get(line) or self.lines[DEFAULT_LINE]

    def to_bytes(self) -> bytes:
        """The model file."""
        return self._bytes

    @cached_property
    def _bytes(self) -> bytes:
        return write_model(self.layout, self.settings, self.lines, self.known, self._stored_zone)

    @classmethod
    def from_bytes(cls, data: bytes) -> "PlantModel":
        """Open a model file of this release or an earlier one."""
        model = cls(*read_model(data))
        model._bytes = bytes(data)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return PlantModel.from_bytes, (self.to_bytes(),), {"timezone": self.timezone}
