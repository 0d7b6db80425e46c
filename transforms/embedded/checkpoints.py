"""The state folder: offsets and state in one file, written whole. The checkpoint before it is kept to fall back on."""

import contextlib
import logging
import re
import secrets
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import fasteners
import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.errors import InputError, NewerFormat
from stagewatch.charts.core.packing import packed_parts, unpack
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.atomic import move_into_place
from stagewatch.transforms.embedded.old_checkpoints import read_old_checkpoints
from stagewatch.transforms.engine.snapshot import Snapshot, StoredEngine, read_snapshots
from stagewatch.transforms.graph.arguments import read_model
from stagewatch.transforms.kafka.coordinator import CoordinatorState
from stagewatch.transforms.kafka.publisher import OutgoingRecord

log = logging.getLogger(__name__)
_FORMAT = ("checkpoint", 3)
_NAME = re.compile(r"checkpoint-(\d+)")


class CannotCheckpoint(Exception):
    """The disk is full or failing. The last checkpoint is unharmed."""


class _Position(msgspec.Struct, kw_only=True):
    """What every version has had.

    settings: a digest of the plant file's settings for reading and aligning, by which an edit is noticed.
    topics: each topic's id, by which one that was made anew is noticed.
    offsets: topic, partition and the offset of the next message.
    outbox: records that follow from this state, and may not have been published.
    depth: how many earlier checkpoints its engine's snapshot builds on.
    """

    settings: str
    topics: dict[str, str] = {}
    offsets: list[tuple[str, int, int]] = []
    decoder: bytes = b""
    outbox: list[OutgoingRecord] = []
    depth: int = 0


class Checkpoint(_Position, kw_only=True):
    """All that a job needs in order to go on, besides its engine's snapshot."""

    coordinator: CoordinatorState


class StateFolder:
    """Held by one job at a time. The system frees the lock when the process ends, however it ends."""

    def __init__(self, path: str | Path) -> None:
        if "://" in str(path):
            raise InputError(f"{path}: the state folder must be a local path")
        self.path = Path(path)
        self._lock = fasteners.InterProcessLock(self.path / "lock")
        self._good: set[Path] = set()  # the files of the last sound checkpoint

    def __enter__(self) -> "StateFolder":
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            locked = self._lock.acquire(blocking=False)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be used as the state folder: {error.strerror}") from None
        if not locked:
            raise InputError(f"{self.path}: another job is running on this state folder; each job needs its own")
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def load(self) -> tuple[Checkpoint, StoredEngine] | None:
        """The newest sound checkpoint; None only if there is no checkpoint at all."""
        problems: list[str] = []
        for number, file in reversed(self._files().items()):
            try:
                checkpoint, engine = self._read(number)
            except OSError as error:
                problems.append(f"{file}: {error.strerror}")
            except NewerFormat as error:  # falling back would undo a later release's work
                raise InputError(f"{file}: {error}") from None
            except (InputError, msgspec.ValidationError) as error:
                problems.append(f"{file}: {error}")
            else:
                for problem in problems:
                    log.warning("%s; falling back to the last good checkpoint, %s", problem, file.name)
                self._good = self._needed(number, checkpoint)
                return checkpoint, engine
        if problems:
            advice = "Restore the folder from a backup, or move it away to start afresh"
            raise InputError(f"no checkpoint can be used: {'; '.join(problems[:3])}. {advice}")
        return None

    def save(self, checkpoint: Checkpoint, snapshot: Snapshot) -> int:
        """Returns the file's size."""
        checkpoint, files = msgspec.structs.replace(checkpoint, depth=snapshot.entry.depth), self._files()
        parts = packed_parts(*_FORMAT, checkpoint, {"engine": np.frombuffer(snapshot.to_bytes(), np.uint8)})
        number = max(files, default=0) + 1
        needed = self._needed(number, checkpoint)
        size = self._write(
            self._file(number), parts, "a checkpoint", replaces=set(files.values()) - self._good - needed
        )
        self._good = needed
        return size

    def keep_model(self, model: PlantModel, before: str | None) -> None:
        """Store a promoted model. The one `before` it stays, for the checkpoint that is kept to fall back on."""
        kept = {self.path / f"model-{name}" for name in (model.id, before)}
        others = set(self.path.glob("model-*")) - kept
        self._write(self.path / f"model-{model.id}", [model.to_bytes()], "a model", replaces=others)

    def model(self, model_id: str) -> PlantModel:
        return read_model(self.path / f"model-{model_id}")

    def identity(self) -> str:
        """The same at each start on this folder, and another for a copy of it."""
        file = self.path / "identity"
        if not file.exists():
            self._write(file, [secrets.token_hex(8).encode()], "its identity")
        return f"{file.read_bytes()[:16].hex()}-{file.stat().st_ino}"

    def _file(self, number: int) -> Path:
        return self.path / f"checkpoint-{number:010d}"

    def _needed(self, number: int, checkpoint: _Position) -> set[Path]:
        return {self._file(number - back) for back in range(checkpoint.depth + 1)}

    def _read(self, number: int) -> tuple[Checkpoint, StoredEngine]:
        files = [_unpacked(self._file(number))]
        position = msgspec.json.decode(files[0][0], type=_Position)
        for file in sorted(self._needed(number, position), reverse=True)[1:]:
            try:
                files.append(_unpacked(file))
            except (OSError, InputError) as error:
                raise InputError(f"it builds on {file.name}: {getattr(error, 'strerror', error)}") from None
        if "engine" not in files[0][1]:
            coordinator, engine = read_old_checkpoints(files)
            return Checkpoint(coordinator=coordinator, **msgspec.structs.asdict(position)), engine
        engine = read_snapshots([arrays["engine"].tobytes() for _, arrays in reversed(files)])
        return msgspec.json.decode(files[0][0], type=Checkpoint), engine

    def _write(self, target: Path, parts: list[Any], what: str, replaces: Iterable[Path | None] = ()) -> int:
        partial, size = self.path / "partial", sum(memoryview(part).nbytes for part in parts)
        try:
            with partial.open("wb") as file:
                file.writelines(parts)
            move_into_place(partial, target)
            for old in filter(None, replaces):
                old.unlink()
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise CannotCheckpoint(
                f"{self.path}: cannot write {what} of {size:,} bytes: {error.strerror}. "
                "Nothing is lost: mend that, and start the job again"
            ) from None
        return size

    def _files(self) -> dict[int, Path]:
        found = ((_NAME.fullmatch(file.name), file) for file in self.path.iterdir())
        return dict(sorted((int(name[1]), file) for name, file in found if name))


def _unpacked(file: Path) -> tuple[msgspec.Raw, Arrays]:
    return unpack(file.read_bytes(), *_FORMAT, msgspec.Raw)


class CheckpointWriter:
    """Writes one checkpoint at a time, on a thread of its own. `wait` and `is_done` raise what that failed with."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder, self._thread = folder, ThreadPoolExecutor(1, "checkpoint")
        self._writing: Future[int] | None = None
        self._stored_model: str | None = None  # the one in force at the last checkpoint
        self.size = 0

    def start(self, checkpoint: Checkpoint, snapshot: Snapshot) -> None:
        self.wait()
        self._writing = self._thread.submit(self._folder.save, checkpoint, snapshot)
        self._stored_model = models.in_force if (models := checkpoint.coordinator.models) else None

    def keep_model(self, model: PlantModel) -> None:
        self.wait()
        self._folder.keep_model(model, before=self._stored_model)

    def model(self, model_id: str) -> PlantModel:
        self._stored_model = model_id
        return self._folder.model(model_id)

    def is_done(self) -> bool:
        if self._writing and self._writing.done():
            self.wait()
        return self._writing is None

    def wait(self) -> None:
        if self._writing:
            self.size, self._writing = self._writing.result(), None

    def close(self) -> None:
        self._thread.shutdown()
