"""Which of an episode's records stands for it in the results."""

import pytest

from stagewatch.charts.core.alarms import FaultyVariable
from stagewatch.pipeline.jobs.operating.episodes import read_alarm
from stagewatch.pipeline.results.episodes import EpisodeTracker
from support.operating import alarm, at


@pytest.mark.parametrize("category", ["process", "trend"])
@pytest.mark.parametrize(
    ("sizes", "standing"),
    [
        ({0: 9, 5: 4}, 4),  # the first estimates are rough
        ({0: 4, 50: 8}, 8),
        ({0: -8, 50: -2}, -8),
        ({0: 8, 50: 2, 90: 3}, 8),
        ({0: 8, 50: 2, 90: 12}, 12),
    ],
)
def test_a_fault_is_told_at_its_height_and_not_as_it_fades(category, sizes, standing):
    tracker = EpisodeTracker(60_000, 1)
    for minutes, size in sizes.items():
        variables = (FaultyVariable("flow", "mixer", size, "t/h", "drift", at(0)),)
        record = alarm("1", "updated" if minutes else "raised", minutes, category=category, variables=variables)
        episode = tracker.add(read_alarm(record))
    assert episode.diagnosis.variables[0].shift == standing
