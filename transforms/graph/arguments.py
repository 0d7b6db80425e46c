"""`MonitorPlant`'s arguments, from the plain values that a script or a Beam YAML file gives."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.packing import check_size
from stagewatch.charts.core.times import Duration
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.core.storage import is_remote, read_bounded

_LARGEST_MODEL = 8 * 2**30
_DURATIONS = ("allowed_lateness", "max_silence", "max_ahead")
_LARGEST_IN_GRAPH = 1 << 20  # Dataflow takes a graph of 10 MB, and several steps each hold the model
_by_path: WeakValueDictionary[tuple[str, str], PlantModel] = WeakValueDictionary()  # so that a worker reads it once


def read_model(path: str | os.PathLike[str]) -> PlantModel:
    """Open a model file, from a local path or one such as `gs://bucket/plant.model`."""
    data = read_bounded(os.fspath(path), _LARGEST_MODEL, "model file", partial(check_size, "model file"))
    try:
        return PlantModel.from_bytes(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _ModelByPath(PlantModel):
    """Travels in a job's graph as its path and id. Each worker reads the file."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _read_again, (self.path, self.id), {"timezone": self.timezone}


def by_path(model: PlantModel, path: str) -> PlantModel:
    """`model`, for workers that can read it at `path`."""
    named = _ModelByPath.__new__(_ModelByPath)
    named.__dict__.update(model.__dict__, path=path)
    _by_path[path, model.id] = named
    return named


def by_reference(model: PlantModel) -> PlantModel:
    """For a graph that runs in this process. Beam would pickle the model many times, at a second for each megabyte."""
    return by_path(model, f"memory:{id(model)}")


def swells_the_graph(model: PlantModel) -> bool:
    return not isinstance(model, _ModelByPath) and len(model.to_bytes()) > _LARGEST_IN_GRAPH


def for_workers(model: PlantModel, path: str) -> PlantModel:
    """A large model that was read from shared storage travels as its path."""
    return by_path(model, path) if is_remote(path) and swells_the_graph(model) else model


def _read_again(path: str, model_id: str) -> PlantModel:
    if known := _by_path.get((path, model_id)):
        return known
    model = read_model(path)
    if model.id != model_id:
        raise InputError(f"{path}: the job was started with the model {model_id}, and the file now holds {model.id}")
    return by_path(model, path)


def as_model(model: Any) -> PlantModel:
    if isinstance(model, str | os.PathLike):
        return for_workers(read_model(model), os.fspath(model))
    if not isinstance(model, PlantModel):
        raise TypeError(f"MonitorPlant needs a PlantModel or the path of a model file, not {type(model).__name__}")
    return model


def as_alignment(alignment: Alignment | Mapping[str, str] | None) -> Alignment:
    if alignment is None or isinstance(alignment, Alignment):
        return alignment or Alignment()
    if not isinstance(alignment, Mapping) or not alignment.keys() <= set(_DURATIONS):
        raise InputError(f"MonitorPlant's `alignment` maps {', '.join(_DURATIONS)} to durations, not {alignment!r}")
    durations: dict[str, Any] = {key: Duration.parse(str(text)) for key, text in alignment.items()}
    return Alignment(**durations)
