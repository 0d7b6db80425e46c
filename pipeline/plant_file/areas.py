"""The units or areas that tags' names give, as in `03TI09.PV`, `Unit3/Pump/Flow` or `Line2_Speed`."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

_NUMBERED = re.compile(r"(\d{1,4})[-_ ]?[A-Za-z]|([A-Za-z]+[-_]?\d{1,3})[-_ ]+[A-Za-z]")
_PATH = re.compile(r"[/\\.:]+")
_NAMED = 0.8  # of the tags
_FEWEST_TAGS = 3  # in the median area
OTHER_AREA = "other"


def areas(names: Sequence[str]) -> list[str] | None:
    """Each tag's area, if the names plainly hold several."""
    for found in _readings_of(names):
        sizes = sorted(Counter(filter(None, found)).values())
        if len(sizes) > 1 and sum(sizes) >= _NAMED * len(names) and sizes[(len(sizes) - 1) // 2] >= _FEWEST_TAGS:
            return [f"unit-{area}" if area.isdigit() else area.replace("|", "-") or OTHER_AREA for area in found]
    return None


def _readings_of(names: Sequence[str]) -> Iterator[list[str]]:
    """The first folder of a path in which the names differ, or a number at the start of what is left."""
    paths = [_PATH.split(name.strip("/\\")) for name in names]
    while all(len(path) > 1 and path[0] == paths[0][0] for path in paths):
        paths = [path[1:] for path in paths]
    yield [path[0].strip() if len(path) > 1 else "" for path in paths]
    yield [found[1] or found[2] if (found := _NUMBERED.match(path[0])) else "" for path in paths]
