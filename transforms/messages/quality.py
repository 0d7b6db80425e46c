"""The quality codes of OPC, which gateways pass on in many spellings. A code that is not understood is bad."""

import re
from typing import Any

_HEX_IN_BRACKETS = re.compile(r"\(0x([0-9a-fA-F]{1,8})\)")


def good_ua_status(status: Any, accept_uncertain: bool) -> bool:
    """OPC UA's StatusCode, whose top two bits are 0 for good and 1 for uncertain. Good is often left out."""
    if isinstance(status, dict):
        status = status.get("Code", status.get("Symbol"))
    if status is None:
        return True
    if isinstance(status, str):
        if found := _HEX_IN_BRACKETS.search(status):
            status = int(found[1], 16)
        elif status.isascii() and status.isdecimal() and len(status) <= 10:
            status = int(status)
        else:
            return _good_word(status, accept_uncertain)
    return type(status) is int and 0 <= status < (2 if accept_uncertain else 1) << 30


def good_classic_quality(quality: Any, accept_uncertain: bool) -> bool:
    """A boolean, a word, or OPC DA's code, whose bits 7 and 6 are 3 for good and 1 for uncertain."""
    if isinstance(quality, str):
        if not (quality.isascii() and quality.isdecimal() and len(quality) <= 5):
            return _good_word(quality, accept_uncertain)
        quality = int(quality)
    if type(quality) is int:
        return 0 <= quality < 1 << 16 and (quality & 0xC0 == 0xC0 or (accept_uncertain and quality & 0xC0 == 0x40))
    return quality is True


def _good_word(text: str, accept_uncertain: bool) -> bool:
    word = text.strip().lower()
    return word in ("ok", "true") or word.startswith("good") or (accept_uncertain and word.startswith("uncertain"))
