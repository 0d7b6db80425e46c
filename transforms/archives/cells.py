"""Columns of any Arrow type as text, and as the few distinct texts that they repeat."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stagewatch.charts.arrays import Ints
from stagewatch.transforms.archives.encoding import decode

PADDING = ' \t\r\n"\xa0\ufeff'


def is_number_type(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed text without nulls."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid:  # bytes that are not UTF-8
        text = pa.array([decode(cell or b"", "utf-8") for cell in column.cast(pa.binary()).to_pylist()], pa.string())
    return pc.utf8_trim(text.fill_null("") if text.null_count else text, PADDING)


def distinct(column: pa.Array) -> tuple[list[str], Ints]:
    """The distinct texts of a column, and each cell's position among them."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    return as_text(encoded.dictionary).to_pylist(), encoded.indices.to_numpy().astype(np.int64)
