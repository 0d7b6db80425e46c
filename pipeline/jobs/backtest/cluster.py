"""A backtest on another Beam runner.

The workers leave each block of results in a shared folder, under a name that a retry repeats. This process then reads
the blocks in order, so that the outputs are those of an embedded job.
"""

import hashlib
import io
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import apache_beam as beam
import msgspec
import numpy as np
from apache_beam.io.filesystem import BeamIOError
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import GoogleCloudOptions

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.pipeline.jobs.backtest.source import BacktestSource
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.tally import RowReject, Tally
from stagewatch.transforms.cluster.options import check_model_size, cluster_pipeline
from stagewatch.transforms.core.storage import is_remote
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.engine.replayed import Replayed
from stagewatch.transforms.graph.elements import Block, stamped
from stagewatch.transforms.graph.monitor_plant import MonitorPlant

_SUMMARY = "summary"
_PART = "part-"
_Stored = TypeVar("_Stored")


class _ReadSummary(msgspec.Struct):
    """What the reader tells the launcher. `tally` holds the public attributes of its `Tally`, but for the rejects."""

    tally: dict[str, int | list[str] | dict[str, int]]
    rejects: list[RowReject]
    steps: int
    refusal: str | None

    @classmethod
    def of(cls, tally: Tally, source: BacktestSource) -> "_ReadSummary":
        return cls({name: getattr(tally, name) for name in _counts(tally)}, tally.rejects, source.steps, source.refusal)

    def as_tally(self) -> Tally:
        tally = Tally()
        tally.rejects = self.rejects
        for name in _counts(tally):
            setattr(tally, name, type(getattr(tally, name))(self.tally[name]))
        return tally


def _counts(tally: Tally) -> list[str]:
    return [name for name in vars(tally) if name != "rejects" and not name.startswith("_")]


def replay_on_cluster(
    plant: Plant,
    data: Sequence[str],
    model: PlantModel,
    evidence: bool,
    beam_args: Sequence[str],
    scratch: Path,
    sink: Callable[[LineScores], object],
    replayed: Replayed | None = None,
) -> Tally:
    """Run the job and pass its results to `sink`. They wait under `--temp_location`, or else in `scratch`."""
    pipeline = cluster_pipeline(beam_args)
    check_model_size(model, pipeline.options)
    shared = pipeline.options.view_as(GoogleCloudOptions).temp_location or str(scratch)
    folder = FileSystems.join(_absolute(shared), f"stagewatch-{secrets.token_hex(8)}")
    archive = Archive([_absolute(path) for path in data], plant.layout, plant.archive)
    read = beam.FlatMap(_read, archive, model, folder).with_output_types(Block)
    blocks = pipeline | "Start" >> beam.Impulse() | "Read" >> read
    monitored = blocks | MonitorPlant(model, plant.alignment, evidence=evidence, replayed=replayed)
    monitored.scores | "Write scores" >> beam.Map(_write, folder)
    try:
        state = pipeline.run().wait_until_finish()
        if state != "DONE":
            raise RuntimeError(f"the job ended in state {state}")
        return _collect(folder, sink)
    finally:
        _remove(folder)


def _absolute(path: str) -> str:
    return path if is_remote(path) else os.path.abspath(path)  # noqa: PTH100 - may be a pattern


def _read(_: bytes, archive: Archive, model: PlantModel, folder: str) -> Iterator[Any]:
    archive = Archive(archive.paths, archive.layout, archive.settings)  # a retry starts a new tally
    source = BacktestSource(archive, model)
    yield from stamped(source.blocks(), model.layout.period_ms)
    _store(FileSystems.join(folder, _SUMMARY), _ReadSummary.of(archive.tally, source))


def _write(scores: LineScores, folder: str) -> None:
    if len(scores.result.steps):
        line = hashlib.sha256(scores.line.encode()).hexdigest()[:32]
        _store(FileSystems.join(folder, f"{_PART}{line}-{int(scores.result.steps[0]) + 2**63:016x}"), scores)


def _collect(folder: str, sink: Callable[[LineScores], object]) -> Tally:
    if not FileSystems.exists(FileSystems.join(folder, _SUMMARY)):
        raise InputError(f"{folder}: the workers' results are not here; give a --temp_location that all machines share")
    summary = _load(FileSystems.join(folder, _SUMMARY), _ReadSummary)
    if summary.refusal:
        raise InputError(summary.refusal)
    steps = 0
    for path in _parts(folder):
        scores = _load(path, LineScores)
        steps += len(scores.result.steps)
        sink(scores)
    if steps != summary.steps:
        raise RuntimeError(f"{summary.steps:,} steps were read, but {folder} holds the results of {steps:,}")
    return summary.as_tally()


def _parts(folder: str) -> list[str]:
    if not is_remote(folder):  # a local folder's name may hold what a pattern would take for wildcards
        return sorted(map(str, Path(folder).glob(f"{_PART}*")))
    return sorted(found.path for found in FileSystems.match([FileSystems.join(folder, f"{_PART}*")])[0].metadata_list)


def _remove(folder: str) -> None:
    if not is_remote(folder):
        shutil.rmtree(folder, ignore_errors=True)
        return
    with suppress(BeamIOError):
        FileSystems.delete([*_parts(folder), FileSystems.join(folder, _SUMMARY)])


def _store(path: str, value: Any) -> None:
    """As MessagePack and NumPy's own format. Others may write to the folder, so nothing in it may be code."""
    with FileSystems.create(path) as file:
        file.write(msgspec.msgpack.encode(value, enc_hook=_encoded))


def _load(path: str, kind: type[_Stored]) -> _Stored:
    with FileSystems.open(path) as file:
        data = file.read()
    try:
        return msgspec.msgpack.decode(data, type=kind, dec_hook=_array)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a worker's result: {error}") from None


def _encoded(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    np.save(buffer := io.BytesIO(), value, allow_pickle=False)
    return buffer.getvalue()


def _array(_: type, data: Any) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)
