import contextlib
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.packing import pack
from stagewatch.transforms.embedded.checkpoints import CannotCheckpoint, Checkpoint, StateFolder
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.coordinator import CoordinatorState
from stagewatch.transforms.kafka.publisher import OutgoingRecord
from support.engine import new_engine


def checkpoint(offset):
    return Checkpoint(
        coordinator=CoordinatorState(commands=CommandState(1)),
        settings="s",
        topics={"t": "id"},
        offsets=[("t", 0, offset)],
        decoder=b"\x00aliases",
        outbox=[OutgoingRecord("alarms", None, b"\xff")],
    )


@pytest.fixture
def folder(tmp_path):
    with StateFolder(tmp_path / "state") as opened:
        assert opened.load() is None
        for offset in range(3):
            opened.save(checkpoint(offset), new_engine().snapshot())
        yield opened


def files(folder):
    return sorted(folder.path.glob("checkpoint-*"))


def test_the_newest_is_loaded_and_one_more_is_kept(folder):
    assert folder.load()[0] == checkpoint(2)
    assert len(files(folder)) == 2


def test_a_damaged_checkpoint_never_displaces_the_last_good_one(folder, caplog):
    files(folder)[-1].write_bytes(pickle.dumps(print))
    assert folder.load()[0] == checkpoint(1)
    assert "falling back" in caplog.text
    folder.save(checkpoint(3), new_engine().snapshot())
    assert folder.load()[0] == checkpoint(3)
    files(folder)[-1].unlink()
    assert (folder.load()[0], len(files(folder))) == (checkpoint(1), 1)


def test_a_newer_checkpoint_is_refused_and_not_passed_over(folder):
    files(folder)[-1].write_bytes(pack("checkpoint", 99, {}, {}))
    with pytest.raises(InputError, match="upgrade Stagewatch"):
        folder.load()


def test_a_full_disk_harms_no_checkpoint(folder):
    (folder.path / "partial").symlink_to("/dev/full")
    with pytest.raises(CannotCheckpoint, match="No space left on device"):
        folder.save(checkpoint(3), new_engine().snapshot())
    assert folder.load()[0] == checkpoint(2)


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="cannot be used as the state folder"), StateFolder(tmp_path / "state"):
        pass


@given(st.integers(0, 600), st.binary(max_size=4), st.integers(0, 4))
def test_no_damage_goes_unnoticed(tmp_path_factory, place, inserted, removed):
    folder = StateFolder(tmp_path_factory.mktemp("state"))
    folder.save(checkpoint(7), new_engine().snapshot())
    sound = (file := files(folder)[0]).read_bytes()
    file.write_bytes(sound[:place] + inserted + sound[place + removed :])
    with contextlib.suppress(InputError):
        assert folder.load()[0] == checkpoint(7)
