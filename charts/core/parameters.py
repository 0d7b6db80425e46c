"""Charts' parameters: the ranges that several share, and errors that say what is allowed. Light to import."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from msgspec import inspect

from stagewatch.charts.core.errors import InputError

if TYPE_CHECKING:
    from stagewatch.charts.core.contract import Chart

Smoothing = Annotated[float, msgspec.Meta(ge=0.001, le=1)]
Allowance = Annotated[float, msgspec.Meta(ge=0.05, le=5)]  # a CUSUM's k: half the shift that it is tuned for
ShiftSize = Annotated[float, msgspec.Meta(ge=0.05, le=8)]
Watched = Literal["residuals", "observations"]


class BadParameter(InputError):
    """`key` is the parameter at fault."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def build_chart(kind: type["Chart"], parameters: Mapping[str, Any]) -> "Chart":
    """A chart of this kind, or an error that names the parameter at fault."""
    types = {field.encode_name: field.type for field in msgspec.structs.fields(kind)}
    values = {}
    for key, value in parameters.items():
        if key not in types:
            nearest = get_close_matches(str(key), types, n=1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else "."
            takes = ", ".join(types) or "none"
            raise BadParameter(f"chart {kind.name} has no parameter {key!r}{hint} It takes {takes}", key)
        values[key] = value.tolist() if hasattr(value, "tolist") else value  # NumPy's scalars and arrays
        try:
            msgspec.convert(values[key], types[key], strict=False)
        except msgspec.ValidationError:
            allowed = _describe(inspect.type_info(types[key]))
            raise BadParameter(f"chart {kind.name}: {key} must be {allowed}, not {value!r}", key) from None
    try:
        return kind.from_parameters(values)
    except ValueError as error:
        raise InputError(f"chart {kind.name}: {error}") from None


def check_range(min_shift: float, max_shift: float) -> None:
    if min_shift > max_shift:
        raise ValueError(f"min_shift must be at most max_shift, {max_shift:g}, not {min_shift:g}")


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.Metadata():
            return _describe(kind.type)
        case inspect.IntType() | inspect.FloatType():
            bounds = {"above": kind.gt, "at least": kind.ge, "below": kind.lt, "at most": kind.le}
            words = " and ".join(f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None)
            return ("a whole number" if isinstance(kind, inspect.IntType) else "a number") + (words and f" {words}")
        case inspect.LiteralType():
            return "one of " + ", ".join(map(str, kind.values))
        case inspect.UnionType():
            return ", or ".join(_describe(part) for part in kind.types if not isinstance(part, inspect.NoneType))
        case inspect.TupleType():
            return f"a list of {len(kind.item_types)} items ({'; '.join(map(_describe, kind.item_types))})"
        case inspect.CollectionType():
            least = f" of at least {kind.min_length}" if kind.min_length else ""
            most = f"{' and' if least else ' of'} at most {kind.max_length}" if kind.max_length else ""
            return f"a list{least}{most}, each item {_describe(kind.item_type)}"
        case inspect.StructType():
            return "a mapping of " + ", ".join(f"{field.name} ({_describe(field.type)})" for field in kind.fields)
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text"
    return "of the type that the chart declares"
