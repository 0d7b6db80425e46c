"""Names of columns, tags and stages, matched in spite of letter case, stray spaces and appended units."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePath


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


# What exports call the columns that are not sensors, folded, and likeliest first.
TIME_NAMES = _names(
    "time, timestamp, time stamp, datetime, date time, date/time, date and time, ts, event time, t stamp, epoch, "
    "zeit, zeitstempel, uhrzeit, horodatage, heure, hora, tid, date, datum, fecha, data, t"
)
TAG_NAMES = _names(
    "tag, tagname, tag name, sensor, variable, varname, point, item, signal, metric, field, name, señal, messstelle, "
    "parameter, tagpath, tagid, tag id, tagindex, entity id"
)
VALUE_NAMES = _names("value, val, varvalue, reading, wert, valeur, valor, valore, messwert, floatvalue")
MEAN_NAMES = _names("avg, average, mean, mittelwert, moyenne")
QUALITY_NAMES = _names(
    "quality, qual, q, opcquality, quality code, qualität, validity, status, statuscode, qstatus, dataintegrity"
)
ROW_NUMBERS = _names("index, id, row, no, no., nr, #, sample, record, number, unnamed: 0, index level 0")
UNIT_NAMES = _names("unit, units, einheit, uom")

_DATE_IN_TITLE = re.compile(
    r"[ _.-]*(?<![A-Za-z\d])20[0-4]\d(?:[-_.](?:0[1-9]|1[0-2])(?:[-_.][0-3]\d)?|(?:0[1-9]|1[0-2])[0-3]\d)"
    r"(?:[T_ -]?[0-2]\d[-_.]?[0-5]\d(?:[-_.]?[0-5]\d)?Z?)?(?!\d)"
)
_UNIT = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*", re.DOTALL)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def split_unit(name: str) -> tuple[str, str]:
    """`Flow (kg/h)` and `Flow [kg/h]` as name and unit."""
    found = _UNIT.fullmatch(name) if len(name) < 1000 else None
    return (found[1], found[2] or found[3] or "") if found else (name, "")


def bare(name: str) -> str:
    """A column's name, folded and without its unit."""
    return fold(split_unit(name)[0])


def file_stem(path: str) -> str:
    return re.sub(r"(\.[A-Za-z]+)(\.(gz|bz2|xz))?$", "", PurePath(path).name)


def undated(title: str) -> str:
    """A file's or a folder's name without the date of its export, as in `FLOW_2026-03-17`."""
    return _DATE_IN_TITLE.sub("", title).strip(" _-.")


def match_names(wanted: Iterable[str], present: Sequence[str]) -> dict[str, list[int]]:
    """Where each wanted name is present. A closer spelling wins, and no place serves two names."""
    found: dict[str, list[int]] = {}
    missing, free = list(wanted), set(range(len(present)))
    tiers: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (fold, fold),
        (fold, bare),
    ]
    for of_wanted, of_present in tiers:
        if not missing:
            break
        places, claims = defaultdict(list), defaultdict(list)
        for index in sorted(free):
            places[of_present(present[index])].append(index)
        for name in missing:
            claims[of_wanted(name)].append(name)
        for key, names in claims.items():
            if len(names) == 1 and key in places:
                found[names[0]] = places[key]
                free.difference_update(places[key])
        missing = [name for name in missing if name not in found]
    return found
