"""A sensor that is worked out from other tags, such as `POWER / FLOW`. Nothing but arithmetic can be evaluated."""

import ast
import re
from functools import lru_cache

import numpy as np
from simpleeval import InvalidExpression, SimpleEval

from stagewatch.charts.core.arrays import BAD, Floats
from stagewatch.charts.core.errors import InputError

LONGEST_FORMULA = 500  # characters
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {
    "abs": lambda x: np.abs(x),
    "sqrt": lambda x: np.sqrt(x),
    "exp": lambda x: np.exp(x),
    "ln": lambda x: np.log(x),
    "log10": lambda x: np.log10(x),
    "min": lambda a, b: np.minimum(a, b),
    "max": lambda a, b: np.maximum(a, b),
}
_WORD = re.compile(
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<function>[\w.]+(?=\s*\())"""
    r"""|(?P<tag>[\w.]+)|'(?P<single>[^']+)'|"(?P<double>[^"]+)"|(?P<sign>[-+*/^(),\s])|(?P<other>.)"""
)
_ALLOWED = f"a formula has tags, numbers, + - * / ^, brackets and the functions {', '.join(_FUNCTIONS)}"


class Formula:
    """`tags` are those that it reads. A tag whose name holds a space or a sign is written in quotes."""

    def __init__(self, text: str) -> None:
        if len(text) > LONGEST_FORMULA:
            raise InputError(f"a formula may have {LONGEST_FORMULA} characters")
        self.tags: list[str] = []
        self._text = _WORD.sub(self._translate, text).strip()
        try:
            self._tree = ast.parse(self._text, mode="eval").body
            self.evaluate(np.ones((len(self.tags), 1)))
        except (SyntaxError, TypeError, RecursionError, InvalidExpression):
            raise InputError(f"cannot read the formula {text!r}; {_ALLOWED}") from None
        if not self.tags:
            raise InputError(f"the formula {text!r} reads no tag")

    def evaluate(self, readings: Floats) -> Floats:
        """For (tags, steps). A step that lacks one of them has no value, and one without a result has a bad value."""
        names = {f"tag{i}": np.ascontiguousarray(row) for i, row in enumerate(readings)}
        with np.errstate(all="ignore"):
            result = SimpleEval(_OPERATORS, _FUNCTIONS, names).eval(self._text, self._tree)
        result = np.where(np.isfinite(result) & np.isfinite(readings).all(axis=0), result, BAD)
        return np.where(np.isnan(readings).any(axis=0), np.nan, result)

    def _translate(self, word: re.Match[str]) -> str:
        if word.lastgroup == "other" or (word.lastgroup == "function" and word[0] not in _FUNCTIONS):
            raise InputError(f"cannot read {word[0]!r} in the formula; {_ALLOWED}")
        if word.lastgroup == "number":
            return repr(float(word[0]))
        if not (tag := word["tag"] or word["single"] or word["double"]):
            return "**" if word[0] == "^" else word[0].strip() or " "
        if tag not in self.tags:
            self.tags.append(tag)
        return f" tag{self.tags.index(tag)} "


@lru_cache(maxsize=4096)
def formula(text: str) -> Formula:
    return Formula(text)
