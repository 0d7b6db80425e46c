"""Columns of any Arrow type as text, and as the few distinct texts that they repeat."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stagewatch.charts.core.arrays import Ints
from stagewatch.transforms.archives.formulas import unescaped

PADDING = " \t\r\n\xa0\ufeff\0"


def is_number_type(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed text without nulls."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid:  # bytes that are not UTF-8
        text = pa.array(
            [(cell or b"").decode(errors="replace") for cell in column.cast(pa.binary()).to_pylist()], pa.string()
        )
    text = pc.utf8_trim(text.fill_null("") if text.null_count else text, PADDING)
    if pc.any(pc.starts_with(text, '"')).as_py():  # Arrow leaves the quotes on a cell that follows a space
        return pc.replace_substring_regex(text, r'^"\s*([^"]*?)\s*"$', r"\1")
    return text


def distinct(column: pa.Array) -> tuple[list[str], Ints]:
    """The distinct texts of a column, and each cell's position among them."""
    coded = pa.types.is_dictionary(column.type)  # perhaps with many entries that these cells do not use
    encoded = pc.dictionary_encode(column.indices if coded else column, null_encoding="encode")
    texts = as_text(column.dictionary.take(encoded.dictionary) if coded else encoded.dictionary)
    cells = texts.to_pylist()
    if pc.any(pc.starts_with(texts, "'")).as_py():
        cells = list(map(unescaped, cells))
    return cells, encoded.indices.to_numpy().astype(np.int64)
