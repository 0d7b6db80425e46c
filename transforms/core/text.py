"""The encoding of archives, labels and plant files. Light to import."""

import json
import math
import re

_SAMPLE = re.compile(rb"[\x80-\xff].{0,40}[\x80-\xff]*", re.DOTALL)  # rows of digits would hide a garbled name
_GARBLED = 0.2  # the library's own limit


def encoding_of(data: bytes) -> str | None:
    """A form of Unicode, or `cp1252`. None for any other code page, since a few names cannot tell which it is."""
    unicode = json.detect_encoding(data)
    if unicode != "utf-8" or not (sample := _SAMPLE.search(data)):
        return unicode
    from charset_normalizer import from_bytes

    # Left to rank them, the library takes valid UTF-8 such as `Т1,Т2` for Windows-1252.
    fits = {
        fit.encoding: fit.chaos for fit in from_bytes(sample[0], cp_isolation=["utf_8", "cp1252"], threshold=math.inf)
    }
    return "utf-8" if "utf_8" in fits else "cp1252" if fits.get("cp1252", 1) < _GARBLED else None
