"""Opening a model file for a plant file."""

from typing import TYPE_CHECKING

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitted.storage import spelled_out
from stagewatch.pipeline.common.terminal import warn
from stagewatch.transforms.core.layouts import differences
from stagewatch.transforms.graph.arguments import for_workers, read_model

if TYPE_CHECKING:
    from stagewatch.pipeline.plant_file import Plant


def load_model(path: str, plant: "Plant") -> PlantModel:
    """The model at `path`, provided that it was fitted for this plant's stages and sensors."""
    model = read_model(path)
    check_model(model, path, plant)
    model.timezone = plant.timezone
    return for_workers(model, path)


def load_earlier_model(path: str, plant: "Plant") -> PlantModel:
    """The same for a model of this plant that may have other tags."""
    model = read_model(path)
    if (model.layout.plant, model.layout.period_ms) != (plant.layout.plant, plant.layout.period_ms):
        check_model(model, path, plant)
    return for_workers(model, path)


def check_model(model: PlantModel, name: str, plant: "Plant") -> None:
    """Refuse a model that was fitted for other stages or sensors, and warn of lesser changes."""
    if difference := next(differences(model.layout, plant.layout), None):
        raise InputError(f"{name} was fitted for another plant file than {plant.path}: {difference}; fit it again")
    # `fit --labels` adds exclusions after the plant file's own.
    settings = msgspec.structs.replace(
        model.settings, exclude=model.settings.exclude[: len(plant.fit_settings.exclude)]
    )
    if model.layout != plant.layout or spelled_out(settings) != spelled_out(plant.fit_settings):
        warn(f"{plant.path} has changed since {name} was fitted; the changes apply after a new fit")
