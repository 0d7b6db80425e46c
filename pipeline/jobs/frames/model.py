"""`fit`, and the model that it gives."""

import json
import os
import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import listed
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.fit import fit as fit_steps
from stagewatch.pipeline.common.outputs import write_file
from stagewatch.pipeline.jobs.frames.tables import as_inputs
from stagewatch.pipeline.plant_file.load import Plant, load_plant, parse_plant
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.tally import Tally

PlantLike = str | os.PathLike[str] | Mapping[str, Any]
_DICT = "the plant's dict"
_MOST_LINES_SHOWN = 5


class FittedPlant(PlantModel):
    """A `PlantModel` that remembers its plant file, so that later data is read as the history was."""

    plant: Plant

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which every command takes."""
        write_file(os.fspath(path), self.to_bytes())

    def __repr__(self) -> str:
        shown = list(self.lines.items())[:_MOST_LINES_SHOWN]
        notes = (f"{f'{name}: ' * (len(self.lines) > 1)}{note}" for name, line in shown for note in line.summary.notes)
        return "\n".join([f"Model {self.id} of {self.layout.plant}.", *notes])

    def __reduce__(self) -> tuple[Any, ...]:
        return _fitted, (self.to_bytes(), self.plant)


def _fitted(model_file: bytes, plant: Plant) -> FittedPlant:
    model = FittedPlant.from_bytes(model_file)
    assert isinstance(model, FittedPlant)
    model.plant = plant
    return model


def fit(plant: PlantLike, history: Any) -> FittedPlant:
    """Learn normal running, as `stagewatch fit` does.

    plant: the path of a plant file, or a dict with the same keys.
    history: a pandas, polars or Arrow table, or the path of an archive, or a list of these, or a dict with a
    table for each line. Columns are found by their names, and the time is a column or the index.
    """
    described = as_plant(plant)
    archive = Archive(as_inputs(history).parts, described.layout, described.archive)
    blocks = list(archive.blocks())
    try:
        model = fit_steps(described.layout, blocks, described.fit_settings)
    except InputError as error:
        raise InputError(f"{listed(archive.paths)}: {error}. {archive.tally.in_one_line()}") from None
    warn_of_unused(archive.tally)
    stored = PlantModel(model.layout, model.settings, model.lines, timezone=described.timezone)
    return _fitted(stored.to_bytes(), described)


def as_plant(plant: PlantLike) -> Plant:
    if isinstance(plant, str | os.PathLike):
        return load_plant(os.fspath(plant))
    if not isinstance(plant, Mapping):
        raise InputError(f"the plant must be the path of a plant file, or a dict like one, not {type(plant).__name__}")
    try:
        return parse_plant(json.dumps(plant, ensure_ascii=False, default=_plain), _DICT)
    except InputError as error:
        raise InputError(str(error).replace(f"{_DICT}, line 1:", f"{_DICT}:")) from None


def _plain(value: Any) -> Any:
    """What JSON lacks: other mappings, arrays and a frame's column names, durations, dates and paths."""
    if isinstance(value, timedelta):
        return f"{value // timedelta(milliseconds=1)}ms"
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def warn_of_unused(tally: Tally) -> None:
    """Empty cells are ordinary in a frame, and not worth a warning."""
    if +tally.rows or set(+tally.values) - {"empty"} or tally.notes:
        warnings.warn(tally.in_one_line(), stacklevel=3)
