"""One table of readings, written in the shapes of many historians and loggers."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from support.archives import SENSORS, START, TIMES, VALUES, assert_reads_as_clean, save, step_of, wide
from support.exports import CELLS, HEAD, ROWS, understood


def stamped(pattern, separator=","):
    return [separator.join([f"{time:{pattern}}", *cells]) for time, cells in zip(TIMES, CELLS, strict=True)]


def side_by_side(head, row):
    """A table for each sensor. The second runs backwards, so that no table can borrow another's times."""

    def cells(column, n):
        time, n = (TIMES[-1 - n], -1 - n) if column == 1 else (TIMES[n], n)
        return row.format(time=time, value=CELLS[n][column], seconds=step_of(time, 1000), days=serial(time))

    def serial(time):
        return (time - datetime(1899, 12, 30)) / timedelta(days=1)

    rows = (",".join(cells(column, n) for column in range(3)) for n in range(len(TIMES)))
    return [",".join(head.format(name=name) for name in SENSORS), *rows]


NAMES = ",".join(SENSORS)
ELAPSED = [",".join([str(minute), *cells]) for minute, cells in enumerate(CELLS)]
UNITS = (" 1/min", "℃", " in H2O")
SHAPES = {
    "a clock with points": [f"Date,Time,{NAMES}", *stamped("%d/%m/%Y,%H.%M.%S")],
    "row numbers without a name": [HEAD, *(f"{number},{row}" for number, row in enumerate(ROWS))],
    "signs in a fixed place": wide(number=lambda value: f"{value:=+10}".replace("-", "- ")),
    "a column of zones": wide(clock=lambda t: f"{t - timedelta(hours=5)},EST", head="datetime,tz_cd"),
    "a date, an hour and a minute": [f"Date,Hour,Minute,{NAMES}", *stamped("%Y-%m-%d,%H,%M")],
    "day, month, year and a clock": [f"Day,Month,Year,Time,{NAMES}", *stamped("%d,%b,%y,%H:%M")],
    "a buoy's columns": [f"#YY,MM,DD,hh,mm,{NAMES}", *stamped("%Y,%m,%d,%H,%M")],
    "the day of the year": [f"Year,DOY,Hour,Min,{NAMES}", *stamped("%Y,%j,%H,%M")],
    "Chinese afternoons": [
        HEAD,
        *(row.replace("AM", "上午").replace("PM", "下午") for row in stamped("%Y/%m/%d %p %I:%M")),
    ],
    "Japanese units of time": [HEAD, *stamped("%Y年%m月%d日 %H時%M分%S秒")],
    "a zone in the row of units": [
        HEAD,
        "Europe/Berlin,kg/h,°C,bar",
        *wide(clock=lambda t: str(t + timedelta(hours=1)))[1:],
    ],
    "a zone in the titles": ["Time zone,UTC-03:30", *wide(clock=lambda t: str(t - timedelta(hours=3.5)))],
    "a zone's abbreviation": wide(clock=lambda t: str(t - timedelta(hours=5)), head="Date-Time (EST)"),
    "the date in the titles": ["Date: 2026-01-13", "", HEAD, *stamped("%H:%M:%S")],
    "minutes from a start": ["Saved,2026-02-01 00:00", f"Start,{START}", "", f"Time (min),{NAMES}", *ELAPSED],
    "LabVIEW without times": [
        *("Date\t2026/01/13", "Time\t11:58:00,0000", "Delta_X\t60,0\t60,0\t60,0", "***End_of_Header***"),
        "\t".join(["X_Value", *SENSORS, "Comment"]),
        *("\t".join(["", *(cell or "NaN" for cell in cells)]).replace(".", ",") for cells in CELLS),
    ],
    "a time column of when it was saved": [
        f"time,FLOW,saved,{SENSORS[1]},0101",
        *(f"{time},{a},2026-03-01 00:00,{b},{c}" for time, (a, b, c) in zip(TIMES, CELLS, strict=True)),
    ],
    "blocks of several tags": [
        f"Date,FLOW,{SENSORS[1]},,Date,0101",
        *(
            f"{time},{a},{b},,{other},{c}"
            for time, other, (a, b, _), (_, _, c) in zip(TIMES, TIMES[::-1], CELLS, CELLS[::-1], strict=True)
        ),
    ],
    "tags in turn under unknown headings": [
        "Kanal,Moment,Pomiar",
        *(
            f"{name},{time + timedelta(seconds=7 * index)},{cells[index]}"
            for time, cells in zip(TIMES, CELLS, strict=True)
            for index, name in enumerate(SENSORS)
        ),
    ],
    "a PLC's stamps": wide(clock="DT#%Y-%m-%d-%H:%M:%S"),
    "stamps in brackets": wide(clock="[%Y-%m-%d %H:%M:%S]"),
    "stamps as formulas": wide(clock='="%Y-%m-%d %H:%M"'),
    "a date with spaces": wide(clock="%d %m %Y %H:%M"),
    "the clock before the date": wide(clock="%H:%M:%S %d/%m/%Y"),
    "German words": wide(clock="Di %d.%m.%Y %H:%M Uhr"),
    "Russian months": wide(clock="%d января %Y %H:%M"),
    "JavaScript's dates": wide(clock="%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)"),
    "intervals": wide(clock=lambda t: f"{t:%d.%m.%Y %H:%M} - {t + timedelta(minutes=1):%d.%m.%Y %H:%M}"),
    "a date and hhmm": [f"Date,Time,{NAMES}", *stamped("%Y-%m-%d,%H%M")],
    "a year, its day and hhmm": [f"Year,Day,HHMM,{NAMES}", *stamped("%Y,%j,%H%M")],
    "a column of offsets": wide(clock=lambda t: f"{t + timedelta(hours=1)},+01:00", head="time,UTC offset"),
    "a sentence on the zone": ["All times are in UTC-05:00", "", *wide(clock=lambda t: str(t - timedelta(hours=5)))],
    ".NET ticks": wide(clock=lambda t: str((t - datetime(1, 1, 1)) // timedelta(seconds=1) * 10**7)),
    "Windows file times": wide(clock=lambda t: str((t - datetime(1601, 1, 1)) // timedelta(seconds=1) * 10**7)),
    "seconds since 1904": wide(clock=lambda t: str((t - datetime(1904, 1, 1)).total_seconds())),
    "a site's figures above a calendar": [
        *("Source,Site,City,State,Country,Latitude,Longitude,Elevation,Version", "DB,1,-,-,-,39.7,-105.1,1800,3"),
        *(f"Year,Month,Day,Hour,Minute,{NAMES}", *stamped("%Y,%m,%d,%H,%M")),
    ],
    "a logger's count and a second time": [
        f"SeqNo,time,time_end,{NAMES}",
        *(f"{n + 7},{row}" for n, row in enumerate(stamped("%Y%m%d%H%M,%Y%m%d%H%M"))),
    ],
    "units of two words": [
        HEAD,
        *(
            ",".join([str(time), *(cell and cell + unit for cell, unit in zip(cells, UNITS, strict=True))])
            for time, cells in zip(TIMES, CELLS, strict=True)
        ),
    ],
    "blocks with a date and a clock": side_by_side("Date,Time,{name}", "{time:%d.%m.%Y,%H:%M},{value}"),
    "blocks with seconds since 1970": side_by_side("time,{name}", "{seconds},{value}"),
    "blocks with a spreadsheet's days": side_by_side("{name},", "{days:.8f},{value}"),
    "blocks with the value first": side_by_side("{name},{name} time", "{value},{time}"),
    "an id, a time, and when it was saved": [
        f"run,time,{NAMES},saved time",
        *(f"{n},{row},2026-03-01 00:00" for n, row in enumerate(ROWS)),
    ],
    "a date and a duration beside the stamp": [
        f"Begin,Date,Length,{NAMES}",
        *(row.replace("LENGTH", f"0:0{n % 7}:00") for n, row in enumerate(stamped("%F %T,%F,LENGTH"))),
    ],
    "a batch's start before the time": [f"BatchStart,Taken,{NAMES}", *stamped("%F %H:00,%F %T")],
    "AM and PM in a column": [f"Date,Time,Half,{NAMES}", *stamped("%m/%d/%Y,%I:%M:%S,%p")],
    "a date, a clock and a zone": [f"Date,Time,TZ,{NAMES}", *stamped("%F,%T,+00:00")],
    "the seconds since the start too": [
        f"Place,time,Seconds,{NAMES}",
        *(f"{n + 1},{time},{60 * n},{','.join(CELLS[n])}" for n, time in enumerate(TIMES)),
    ],
    "spaces within and between the names": [
        "Date Time             FLOW   Temp °C   0101",
        *wide("   ", clock="%F %T", missing="NaN")[1:],
    ],
    "Date and Time over one stamp": ['Date Time FLOW "Temp °C" 0101', *wide(" ", clock="%F %T", missing="NaN")[1:]],
    "Perfmon's zone": wide(
        clock=lambda t: f"{t - timedelta(hours=8):%m/%d/%Y %H:%M:%S}.000",
        head="(PDH-CSV 4.0) (Pacific Standard Time)(480)",
    ),
    "a date and a clock in digits": [f"Date,Time,{NAMES}", *stamped("%Y%m%d,%H%M%S")],
    "an hour in hundreds": [f"Date,Hour,{NAMES}", *stamped("%Y-%m-%d,%H%M")],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_other_files_of_each_kind_read_as_the_clean_one(tmp_path, shape):
    path = save(tmp_path, SHAPES[shape])
    assert_reads_as_clean(path, **({"tag_column": "Kanal", "value_column": "Pomiar"} if "in turn" in shape else {}))
    times, columns, _ = understood(path)
    assert times.tolist() == [step_of(time, 1) for time in TIMES] and tuple(columns) == SENSORS
    np.testing.assert_array_equal(np.transpose(list(columns.values())), VALUES)
