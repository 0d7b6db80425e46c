"""States in words, such as Running or Grade A, as the numbers that readings are. Light to import."""

import math
import re
import unicodedata
import zlib
from collections.abc import Iterable, Sequence

_ON = ("on", "running", "run", "open", "opened", "true", "yes", "started", "active", "enabled")
_OFF = ("off", "stopped", "stop", "closed", "close", "false", "no", "inactive", "disabled")
SWITCH_WORDS = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0)
# What historians and spreadsheets write in place of a reading.
_STATUS = re.compile(
    r"bad\b.*|uncertain.*|.*time ?out|(comm|calc|i/o) fail.*|no (data|sample|result|value).*|pt created|configure|"
    r"scan off|intf shut|not connect.*|(over|under) range|out of serv.*|arc off-line|invalid data|n/a|#.*|[-?*]+|"
    r"unavailable"
)
_FIRST_CODE = 2**40  # far from any number that a plant uses for a state, and still exact as a float
_MOST_SEEN = 4096
_seen: dict[float, str] = {}  # the words that this process has read, so that it can name a state that is not listed


def state_code(word: str) -> float:
    """The number for a word. It depends on the word alone, so files, messages and rows agree without a shared table.

    Case and surrounding spaces do not count. A number stands for itself, and a switch's words are 1 and 0.
    """
    plain = " ".join(unicodedata.normalize("NFKC", word).split()).casefold()
    if plain in SWITCH_WORDS:
        return SWITCH_WORDS[plain]
    try:
        return float(plain)
    except ValueError:
        return float(_FIRST_CODE + zlib.crc32(plain.encode(errors="replace")))


def loose_code(word: str) -> float:
    """The same for all spellings that differ in the punctuation at their end."""
    return state_code(word.strip().rstrip(".,;:!") or word)


def is_worded(code: float) -> bool:
    return _FIRST_CODE <= code < _FIRST_CODE + 2**32


def is_status(text: str) -> bool:
    """Whether this is a historian's word for a missing reading, such as `I/O Timeout`, and so no state."""
    return bool(_STATUS.fullmatch(" ".join(text[:100].split()).casefold()))


def state_reading(text: str, states: Sequence[str] = ()) -> float:
    """A state's reading: NaN for blank text, infinity (a bad value) for status text that is none of its `states`.

    `Running.` is the listed state `Running`, unless it is listed too. Stored models may know it by its own code.
    """
    if not text.strip():
        return math.nan
    code, codes = state_code(text), list(map(state_code, states))
    if code in codes:
        return code
    if is_worded(code) and len(_seen) < _MOST_SEEN:
        _seen.setdefault(code, " ".join(text.split())[:80])
    alike = (known for word, known in zip(states, codes, strict=True) if loose_code(word) == loose_code(text))
    return next(alike, math.inf if is_status(text) else code)


def state_name(code: float, words: Iterable[str]) -> str:
    """The one of `words` that has this code, or else the word that was read for it, or the number."""
    known = next((word for word in words if state_code(word) == code), _seen.get(code))
    return known or (f"unlisted state {int(code) - _FIRST_CODE:08x}" if is_worded(code) else f"{code:.12g}")
