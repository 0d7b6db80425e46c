"""The plant file's `archive` section, and the limits on what is read. Light to import."""

import codecs
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

import msgspec
from msgspec import Meta

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.archives.times.shapes import compile_pattern

MAX_COLUMNS = 20_000
MAX_ROW_BYTES = 1 << 20
MAX_LINES = 100_000
MAX_NAME = 256

EPOCH_FORMATS = {"epoch_s": 1000.0, "epoch_ms": 1.0, "epoch_us": 1e-3, "epoch_ns": 1e-6}  # milliseconds a unit
NAMED_FORMATS = ("day_first", "month_first", "year_first", "spreadsheet", *EPOCH_FORMATS)


class SettingError(InputError):
    """A bad value under `key`, which lets the plant file's reader point at its line."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class ArchiveError(InputError):
    """What is wrong with a file, and the `setting` that would mend it, if there is one."""

    def __init__(self, file: str, cause: str, setting: str = "") -> None:
        super().__init__(file, cause, setting)
        self.file, self.cause, self.setting = file, cause, setting

    def __str__(self) -> str:
        return f"{self.file}: {self.cause}" + f"; under `archive` in the plant file, set {self.setting}" * bool(
            self.setting
        )


class ArchiveSettings(msgspec.Struct, frozen=True, kw_only=True):
    """How archives are laid out. What is left out is detected, file by file."""

    time_column: Annotated[
        str | tuple[str, ...] | None,
        Meta(description="The time column, or a list of its parts, such as date and time."),
    ] = None
    time_format: Annotated[
        str | None, Meta(description=f"A pattern such as %d/%m/%Y %H:%M, or one of {', '.join(NAMED_FORMATS)}.")
    ] = None
    timezone: Annotated[str, Meta(description="The zone of times that name none, such as Europe/Berlin.")] = "UTC"
    line_column: Annotated[str | None, Meta(description="The column that names the line; `line` if there is one.")] = (
        None
    )
    tag_column: Annotated[str | None, Meta(description="With one reading a row: the sensor's name.")] = None
    value_column: Annotated[str | None, Meta(description="With one reading a row: the reading.")] = None
    quality_column: Annotated[str | None, Meta(description="The quality of the row's readings.")] = None
    good_quality: Annotated[
        tuple[str, ...], Meta(description="The qualities that mean good. Without it, the usual codes are known.")
    ] = ()
    separator: Annotated[str | None, Meta(description="One character, or `tab` or `space`.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, Meta(description="The decimal mark.")] = None
    encoding: Annotated[str | None, Meta(description="For text that is not UTF-8, UTF-16 or Windows-1252.")] = None
    sheet: Annotated[str | None, Meta(description="The one sheet of a workbook to read.")] = None

    def __post_init__(self) -> None:
        if bool(self.tag_column) != bool(self.value_column):
            key = "tag_column" if self.tag_column else "value_column"
            raise SettingError("tag_column and value_column go together: give both or neither", key)
        if len(self.time_columns) > 7:
            raise SettingError("time_column takes one column, or a time's parts from the largest down", "time_column")
        if self.time_format and self.time_format not in NAMED_FORMATS and not self.time_pattern:
            raise SettingError(
                f"time_format {self.time_format!r} is neither a pattern such as %d/%m/%Y %H:%M:%S "
                f"nor one of {', '.join(NAMED_FORMATS)}",
                "time_format",
            )
        if (mark := self.separator_character) and (len(mark) > 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise SettingError(f"separator {mark!r} must be one ASCII character, `tab` or `space`", "separator")
        try:
            if self.time_pattern:
                compile_pattern(self.time_pattern)
        except InputError as error:
            raise SettingError(str(error), "time_format") from None
        self._check_timezone()
        self._check_encoding()

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time_column,) if isinstance(self.time_column, str) else self.time_column or ()

    @property
    def time_pattern(self) -> str | None:
        return self.time_format if "%" in (self.time_format or "") else None

    @property
    def separator_character(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": " "}.get(self.separator or "", self.separator)

    @property
    def codec(self) -> str | None:
        """`encoding` under its canonical name."""
        return codecs.lookup(self.encoding).name if self.encoding else None

    def _check_timezone(self) -> None:
        """A name in other letter case gets its proper spelling."""
        try:
            if self.timezone != "UTC":
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            known = {name.casefold(): name for name in ("UTC", *available_timezones())}
            if name := known.get(self.timezone.strip().casefold()):
                msgspec.structs.force_setattr(self, "timezone", name)
                return
            raise SettingError(
                f"unknown timezone {self.timezone!r}; write a name such as Europe/Berlin, "
                "or Etc/GMT-1 for a clock that is always one hour ahead of UTC",
                "timezone",
            ) from None

    def _check_encoding(self) -> None:
        try:
            b"0000".decode(self.encoding or "utf-8", "replace")
        except (LookupError, ValueError):
            raise SettingError(f"unknown encoding {self.encoding!r}; write a name such as cp1250", "encoding") from None
