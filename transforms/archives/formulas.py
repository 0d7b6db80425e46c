"""Text that a spreadsheet would run as a formula is written with an apostrophe first, which reading takes off."""

import re

_FORMULA = re.compile(r"'*[=+\-@]")


def escaped(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text.lstrip()) else text


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:].lstrip()) else text
