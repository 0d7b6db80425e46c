"""Reads the receipts of a live job's commands, for a backtest to carry them out again."""

from collections.abc import Sequence

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.model_file import load_model
from stagewatch.transforms.core.status import Receipt, read_status
from stagewatch.transforms.core.storage import read_bounded
from stagewatch.transforms.engine.replayed import Replayed

_LARGEST_FILE = 1 << 30


def read_commands(path: str | None, promoted: Sequence[str], plant: Plant, model: PlantModel) -> Replayed:
    """The file has a record of the status topic on each line. `promoted` are the files of the models that it names."""
    if path is None:
        raise InputError("--promoted needs --commands, which says at which step each model took over")
    models = {each.id: each for each in (model, *(load_model(file, plant) for file in promoted))}
    receipts = []
    for number, text in enumerate(read_bounded(path, _LARGEST_FILE, "a file of commands").splitlines(), 1):
        record = read_status(text)
        if record is None and text.strip():
            raise InputError(f"{path}, line {number}: not a receipt; write this file with `stagewatch commands --json`")
        if isinstance(record, Receipt) and record.outcome == "applied":
            _check(record, f"{path}, line {number}", models, model)
            receipts.append(record)
    return Replayed(receipts, models, model.layout.period_ms)


def _check(receipt: Receipt, place: str, models: dict[str, PlantModel], first: PlantModel) -> None:
    command = receipt.command
    if command.plant != first.layout.plant:
        raise InputError(f"{place}: the command is for the plant {command.plant}, not for {first.layout.plant}")
    if command.model is None:
        return
    if command.model not in models:
        raise InputError(f"{place}: it promotes the model {command.model}; give that model's file with --promoted")
    if _columns(models[command.model]) != _columns(first):
        raise InputError(
            f"{place}: the model {command.model} has other lines, charts or modes than {first.id}, "
            "so their scores do not fit in one table; backtest the time after it on its own"
        )


def _columns(model: PlantModel) -> dict[str, object]:
    return {line: (tuple(fitted.chart_names), tuple(fitted.mode_names)) for line, fitted in model.lines.items()}
