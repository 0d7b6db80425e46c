"""Units of measure: which texts are units, and how one is turned into another."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.transforms.archives.names import split_unit
from stagewatch.transforms.archives.tally import Tally

_COMMON = re.compile(
    r"[(\[].*[)\]]|-|%|°.?|deg ?[cfk]?|[cfk]|[mk]?(bar[ag]?|pa|psi[ag]?|[gmlvaw]|wh|hz)|pp[mb]|rpm|ph|t"
    r"|\w{1,4}/\w{1,4}",
    re.IGNORECASE,
)
_FACTOR = r"(?:[^\W\d]{1,15}|°[CF]|%)(?:\^[23])?"
_PRODUCT = re.compile(rf"(?:1|{_FACTOR})(?:[/·*]{_FACTOR}){{0,3}}")  # the library would compute any formula
# How plants spell what the library knows otherwise. To it, C is a coulomb, and rpm is 2π/min.
_SPELLINGS = {
    r"^(?:°|deg ?)?([CF])$": r"°\1",
    r"(?<=m)([23])": r"^\1",
    "^rpm$": "1/min",
    "(?<=bar|psi)g$": "",
    "^K(?=[WVP])": "k",
}
_LARGEST_FACTOR = 1e17  # in grams, metres and seconds; beyond it, PV would be petavolts


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0


def is_unit(cell: str) -> bool:
    """By its looks alone, since most short words are some unit to the library."""
    return len(cell) < 30 and bool(_COMMON.fullmatch(cell))


@lru_cache(maxsize=4096)
def conversion(unit: str, wanted: str) -> Conversion | None:
    """None unless both measure the same thing."""
    if _spelled(unit) == _spelled(wanted):
        return Conversion()
    if (given := _known(unit)) is None or (target := _known(wanted)) is None or not given.is_compatible_with(target):
        return None
    zero, one = (_registry().convert(amount, given, target) for amount in (0.0, 1.0))
    return Conversion(float(f"{one - zero:.12g}"), zero)


def same_quantity(name: str, other: str) -> bool:
    """Of two names that differ in their units alone."""
    units = split_unit(name)[1], split_unit(other)[1]
    return all(units) and conversion(*units) is not None


class Units:
    """The one unit in which each sensor is read: the plant file's, else that in its name, else the archive's first."""

    def __init__(self, sensors: Sequence[Sensor], tally: Tally) -> None:
        self._sensors, self._tally = sensors, tally
        self._first: dict[int, str] = {}

    def of(self, sensor: int) -> str:
        """Where the plant file words it in a way of its own, the archive's first stands for it."""
        declared = self._sensors[sensor].unit or split_unit(self._sensors[sensor].name)[1]
        first = self._first.get(sensor, declared)
        are_units = first != declared and is_unit(first) and is_unit(declared) and _known(first) and _known(declared)
        return declared if declared and (are_units or conversion(first, declared)) else first

    def conversion(self, sensor: int, unit: str, file: str) -> Conversion:
        """What turns a file's readings into the sensor's. Those without a unit are taken as they are."""
        if unit in ("", "-"):
            return Conversion()
        self._first.setdefault(sensor, unit)
        name, wanted = self._sensors[sensor].name, self.of(sensor)
        if (found := conversion(unit, wanted)) is None:
            raise InputError(
                f"{file}: {name!r} is in {unit[:60]!r} here, and in {wanted[:60]!r} in the plant file or other data. "
                "One cannot be converted to the other; mend the sensor's `unit` or the file"
            )
        if found != Conversion():
            self._tally.note(f"{name!r} was converted from {unit} to {wanted}.")
        return found


def _spelled(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).strip()
    for pattern, known in _SPELLINGS.items():
        unit = re.sub(pattern, known, unit)
    return unit


def _known(text: str) -> Any:
    if not _PRODUCT.fullmatch(text := _spelled(text)):
        return None
    try:
        unit = _registry().parse_units(text)
        return unit if _registry().get_root_units(unit)[0] < _LARGEST_FACTOR else None
    except Exception:  # it has no one class for text that it cannot parse
        return None


@cache
def _registry() -> Any:
    import pint  # it takes half a second, and most archives have one unit for each sensor

    return pint.UnitRegistry()
