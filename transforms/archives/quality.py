"""Quality columns: which readings the historian itself marks as bad."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from stagewatch.charts.core.arrays import Flags
from stagewatch.charts.core.wording import quoted
from stagewatch.transforms.archives.cells import distinct
from stagewatch.transforms.archives.names import fold
from stagewatch.transforms.archives.settings import ArchiveError
from stagewatch.transforms.archives.tally import Tally

# A reading that is in alarm, or that someone has set, is still a true one.
_GOOD = re.compile(r"good.*|ok|valid|true|normal|gut|g||\{(?:(?:ok|alarm|unackedalarm|overridden),? ?)+\}.*")
_BAD = re.compile(r"(bad|uncertain|questionable|invalid|\{?(fault|down|stale)).*")
_CODE = re.compile(r"(-?\d{1,10})(?:[.,]0+)?|0x([0-9a-f]{1,8})", re.ASCII)
_UA_UNCERTAIN = 0x40000000


def _code(word: str) -> int | None:
    found = _CODE.fullmatch(word)
    return (int(found[1]) if found[1] else int(found[2], 16)) % 2**32 if found else None


def _is_good_da(code: int) -> bool:
    """WinCC and PROFIBUS call 128 to 191 good too, and OPC DA leaves those unused."""
    return code < 2**16 and bool(code & 0x80)


def looks_like_quality(cells: Iterable[str], beside_value: bool = False) -> bool:
    """Whether a column that no setting names is plainly one of qualities, and not a state or a measurement."""
    words = {fold(cell) for cell in cells}
    plain = ("good", "bad", "uncertain", "questionable", "invalid", "{ok}")
    return any(word.startswith(plain) or (beside_value and word in ("ok", "valid")) for word in words) or (
        not words.isdisjoint(("192", "128")) and all((_code(word) or 0) < 256 for word in words) and len(words) < 8
    )


class QualityReader:
    """Judges the qualities of one archive.

    Numbers mean different things to different historians: 0 is good in OPC UA and PI, and bad in OPC DA. The codes
    that turn up together tell which is meant, and where they do not, `good_quality` must.
    """

    def __init__(self, good: tuple[str, ...], tally: Tally) -> None:
        self._tally = tally
        self._good = {fold(word) if _code(fold(word)) is None else _code(fold(word)) for word in good}
        self._verdicts: dict[int, bool] = {}

    def bad(self, columns: list[pa.Array], file: str) -> list[Flags]:
        encoded = [distinct(column) for column in columns]
        words = {cell: fold(cell) for cells, _ in encoded for cell in cells}
        codes = {cell: _code(word) for cell, word in words.items()}
        if not self._good:
            self._judge({code for code in codes.values() if code is not None}, file)
        good = {cell: self._is_good(word, codes[cell]) for cell, word in words.items()}
        for cell, word in () if self._good else words.items():
            if not good[cell] and codes[cell] is None and not _BAD.fullmatch(word):
                self._tally.note(f"The quality {cell[:60]!r} was taken as bad; `good_quality` can list it as good.")
        return [~np.array([good[cell] for cell in cells], bool)[positions] for cells, positions in encoded]

    def _is_good(self, word: str, code: int | None) -> bool:
        if self._good:
            return not word or (word if code is None else code) in self._good
        return bool(_GOOD.fullmatch(word)) if code is None else self._verdicts[code]

    def _judge(self, new: set[int], file: str) -> None:
        if new <= self._verdicts.keys():
            return
        codes = new | self._verdicts.keys()
        verdicts = {}
        if any(_UA_UNCERTAIN <= code < 0xC0000000 for code in codes):
            verdicts = {code: code < _UA_UNCERTAIN for code in codes}
        elif any(_is_good_da(code) and (code & 0x40 or code == 128) for code in codes):
            verdicts = {code: _is_good_da(code) for code in codes}
        elif codes in ({0}, {1}, {100}, {0, 100}):
            verdicts = {code: code == max(codes) for code in codes}
        if not verdicts or any(verdicts[code] != good for code, good in self._verdicts.items()):
            listed = quoted([str(code) for code in sorted(codes)])
            raise ArchiveError(file, f"cannot tell which of the quality codes {listed} mean good", "`good_quality`")
        self._verdicts = verdicts
