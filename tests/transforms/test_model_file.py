import shutil

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.packing import pack
from stagewatch.transforms.graph.arguments import read_model
from support import ROOT


@pytest.mark.parametrize(
    ("start", "cause"), [("0.2.0/readings.csv", "not a Stagewatch model"), ("0.2.0/plant.model", "not match its size")]
)
def test_a_huge_damaged_model_file_is_refused_by_its_start(tmp_path, start, cause):
    with shutil.copy(ROOT / "tests/stored" / start, tmp_path / "huge").open("ab") as file:
        file.truncate(7 << 30)  # sparse, so it takes no room
    with pytest.raises(InputError, match=f"huge: .*{cause}"):
        read_model(tmp_path / "huge")


def test_a_large_sound_file_passes_that_check_and_is_read_whole(tmp_path):
    (tmp_path / "large").write_bytes(pack("checkpoint", 1, {}, {"a": np.arange(2 << 20), "b": np.ones((3, 5), bool)}))
    with pytest.raises(InputError, match="a Stagewatch checkpoint, not a"):
        read_model(tmp_path / "large")
