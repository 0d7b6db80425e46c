"""A recipe takes `find`, which gives the downloads that match a pattern, and returns each file's name and table."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import scipy.io

SECOND, MINUTE, HOUR, DAY = (np.timedelta64(1, unit) for unit in "smhD")


def _table(start, period, names, values, line=None):
    """For data that comes without times."""
    times = np.datetime64(start, "ms") + period * np.arange(len(values))
    return _on_line(pa.table({"time": times, **dict(zip(names, values.T, strict=True))}), line)


def _on_line(table, line):
    return table.add_column(1, "line", pa.repeat(line, len(table))) if line else table


def _times(table):
    return table["time"].to_numpy()


def _split(table, in_history):
    return {"history.parquet": table.filter(in_history), "run.parquet": table.filter(~in_history)}


def _joined(parts):
    return {name: pa.concat_tables(part[name] for part in parts) for name in parts[0]}


def _label(start, end, description, line=None, stage=""):
    times = {"start": str(np.datetime64(start, "s")), "end": str(np.datetime64(end, "s"))}
    return ({"line": line} if line else {}) | times | {"stage": stage, "description": description}


def _read_csv(path, types, **options):
    convert = pa.csv.ConvertOptions(column_types=types, include_columns=list(types), **options)
    return pa.csv.read_csv(path, convert_options=convert)


# Each fault's stage is model-labelled from the simulator's source, and empty where that is unclear.
_EASTMAN_FAULTS = [
    ("", "A/C ratio in stream 4, step"),
    ("", "B composition in stream 4, step"),
    ("", "D feed temperature, step"),
    ("reactor", "Reactor cooling water inlet temperature, step"),
    ("condenser|separator", "Condenser cooling water inlet temperature, step"),
    ("feeds", "A feed loss, step"),
    ("feeds", "C header pressure loss, step"),
    ("", "A/B/C composition in stream 4, random"),
    ("", "D feed temperature, random"),
    ("stripper|feeds", "C feed temperature, random"),
    ("reactor", "Reactor cooling water inlet temperature, random"),
    ("condenser|separator", "Condenser cooling water inlet temperature, random"),
    ("", "Reaction kinetics, slow drift"),
    ("reactor", "Reactor cooling water valve sticks"),
    ("", "Condenser cooling water valve sticks"),
    ("stripper", "Steam heat transfer varies"),
    ("reactor", "Reactor heat transfer varies"),
    ("condenser|separator", "Condenser heat transfer varies"),
    ("", "Several valves stick"),
    ("", "Reactor outlet flow varies"),
    ("feeds", "Stream 4 valve fixed"),
]


def tennessee_eastman(find):
    names = [f"XMEAS{number}" for number in range(1, 42)] + [f"XMV{number}" for number in range(1, 12)]
    first, second = np.loadtxt(find("d00.dat")[0]).T, np.loadtxt(find("d00_te.dat")[0])  # d00 alone is transposed
    normal = [_table("2026-01-01", 3 * MINUTE, names, first), _table("2026-01-05", 3 * MINUTE, names, second)]
    runs, labels = [], []
    for number, (stage, description) in enumerate(_EASTMAN_FAULTS, start=1):
        values, line = np.loadtxt(find(f"d{number:02}_te.dat")[0]), f"fault-{number:02}"
        runs.append(_table("2026-02-01", 3 * MINUTE, names, values, line))
        labels.append(_label(*_times(runs[-1])[[160, -1]], description, line, stage))
    return {
        "normal.parquet": pa.concat_tables(normal),
        "faults.parquet": pa.concat_tables(runs),
        "labels.csv": pa.Table.from_pylist(labels),
    }


def petrobras(find):
    """Kept as text, since it stands for an export that nobody has edited."""
    header, *rows = find("real_process_data.csv")[0].read_text().splitlines(keepends=True)
    return {
        "history.csv": "".join([header, *(row for row in rows if "2017-12-24 12" <= row < "2018")]),
        "january.csv": "".join([header, *(row for row in rows if row >= "2018")]),
    }


_TURBOFAN_TAGS = "T2 T24 T30 T50 P2 P15 P30 Nf Nc epr Ps30 phi NRf NRc BPR farB htBleed Nf_dmd PCNfR_dmd W31 W32"
_TURBOFAN_CONSTANTS = ["T2", "P2", "P15", "epr", "farB", "Nf_dmd", "PCNfR_dmd"]


def turbofans(find):
    """The history is the first 50 flights of engines 1 to 50, and the run the whole lives of the others."""
    rows = np.loadtxt(find("train_FD001.txt")[0])  # engine, flight, three settings, and the sensors
    engines = [
        _table("2026-01-01", HOUR, _TURBOFAN_TAGS.split(), rows[rows[:, 0] == number, 5:], f"engine-{number:03}")
        for number in range(1, 101)
    ]
    engines = [engine.drop_columns(_TURBOFAN_CONSTANTS) for engine in engines]
    return {
        "history.parquet": pa.concat_tables(engine[:50] for engine in engines[:50]),
        "run.parquet": pa.concat_tables(engines[50:]),
    }


def gas_turbine(find):
    """The history is 2011 and 2012. The files have no times, so their hours follow each other without a gap."""
    names = ["AT", "AP", "AH", "AFDP", "GTEP", "TIT", "TAT", "TEY", "CDP", "CO", "NOX"]
    years = [_read_csv(find(f"gt_{year}.csv")[0], dict.fromkeys(names, pa.float64())) for year in range(2011, 2016)]
    table = _table("2011-01-01", HOUR, names, np.column_stack(pa.concat_tables(years).columns))
    return _split(table, np.arange(len(table)) < len(years[0]) + len(years[1]))


_FLOTATION_TAGS = {
    **{f"Flotation Column {number} Level": f"col{number}_level" for number in ("01", "04")},
    "% Iron Feed": "iron_feed",
    "Starch Flow": "starch_flow",
    "Amina Flow": "amina_flow",
    "Ore Pulp Flow": "ore_pulp_flow",
    "Ore Pulp pH": "ore_pulp_ph",
    "Ore Pulp Density": "ore_pulp_density",
    "% Silica Concentrate": "silica_concentrate",
    **{f"Flotation Column {number} Air Flow": f"col{number}_air_flow" for number in ("01", "04", "05", "06")},
}


def flotation(find):
    """Each hour's mean. The rows are 20 s apart, but stamped with their hour alone."""
    types = {"date": pa.timestamp("ms")} | dict.fromkeys(_FLOTATION_TAGS, pa.float64())
    rows = _read_csv(find("MiningProcess_Flotation_Plant_Database.csv")[0], types, decimal_point=",")
    means = rows.group_by("date").aggregate([(name, "mean") for name in _FLOTATION_TAGS]).sort_by("date")
    tags = {tag: means[f"{name}_mean"].to_numpy().astype(np.float32) for name, tag in _FLOTATION_TAGS.items()}
    table = pa.table({"time": means["date"], **tags})
    table = table.filter(_times(table) <= np.datetime64("2017-08-06T20"))
    return _split(table, _times(table) < np.datetime64("2017-06-01"))


# The history's own eight events are cut out, each with the 78 minutes that begin at one of these times.
_WATERWORKS_CUTS = ["14T16:54", "14T21:43", "15T03:05", "15T09:33", "15T13:51", "15T21:59", "16T03:13", "16T10:25"]


def waterworks(find):
    """The file has a row for every minute."""
    names = ["Tp", "Cl", "pH", "Redox", "Leit", "Trueb", "Cl_2", "Fm", "Fm_2"]
    types = dict.fromkeys(names, pa.float64()) | {"EVENT": pa.bool_()}
    rows = _read_csv(find("1_gecco2018_water_quality.csv")[0], types)
    table = _table("2016-08-03T09:49", MINUTE, names, np.column_stack(rows.select(names).columns))
    times = _times(table)
    in_run = times >= np.datetime64("2016-08-30")
    cut = [np.datetime64(f"2016-08-{start}", "ms") + MINUTE * np.arange(78) for start in _WATERWORKS_CUTS]
    edges = np.flatnonzero(np.diff(np.r_[False, rows["EVENT"].to_numpy() & in_run, False])).reshape(-1, 2)
    return {
        "history.parquet": table.filter(~in_run & ~np.isin(times, cut)),
        "run.parquet": table.filter(in_run),
        "labels.csv": pa.Table.from_pylist([_label(times[first], times[end - 1], "EVENT") for first, end in edges]),
    }


_RIG_TAGS = """AIR_P RISER_BOT_P RISER_TOP_P TOPSEP_P SEP3_P RISER_DP VC404_DP AIR_FLOW WATER_FLOW RISER_TOP_FLOW
    TOPSEP_LEVEL TOPSEP_OUT_FLOW RISER_TOP_DENS TOPSEP_OUT_DENS WATER_DENS RISER_TOP_T TOPSEP_OUT_T WATER_T SEP3_LEVEL
    VC501 VC302 VC101 PUMP_CURRENT"""
# The fault of case 6 is the pressure of a side line, which is the 24th variable, and is left out.
_RIG_HISTORY = [("6_1", 0, None), ("6_2", 0, None), ("1_1", 0, 1565), ("2_1", 0, 2243), ("2_1", 7200, None)]
# Each case's model-labelled stage, its fault, and the seconds at which that starts and ends in each run.
_RIG_CASES = [
    ("air", "air line blockage", {"1_2": [(657, 3777)], "1_3": [(691, 3691)]}),
    ("water", "water line blockage", {"2_2": [(476, 2656)], "2_3": [(331, 2467)]}),
    (
        "riser|topsep",
        "top separator input blockage",
        {"3_1": [(1136, 8352)], "3_2": [(333, 5871)], "3_3": [(596, 9566)]},
    ),
    ("riser", "open direct bypass", {"4_1": [(953, 6294)], "4_2": [(851, 3851)], "4_3": [(241, 3241)]}),
    ("riser", "slugging", {"5_1": [(686, 1172), (1772, 2253)], "5_2": [(1633, 2955), (7031, 7553), (8057, 10607)]}),
]


def flow_rig(find):
    names, start = _RIG_TAGS.split(), np.datetime64("2012-02-01T08")

    def values(run):
        return scipy.io.loadmat(find(f"FaultyCase{run[0]}.mat")[0])[f"Set{run}"][:, : len(names)].astype(np.float32)

    history = [
        _table(np.datetime64("2012-01-01T08") + day * DAY, SECOND, names, values(run)[first:end])
        for day, (run, first, end) in enumerate(_RIG_HISTORY)
    ]
    runs, labels = [], []
    for stage, description, faults in _RIG_CASES:
        for run, spans in faults.items():
            runs.append(_table(start, SECOND, names, values(run), f"set{run}"))
            labels += [_label(*(start + SECOND * np.array(span)), description, f"set{run}", stage) for span in spans]
    return {
        "history.parquet": pa.concat_tables(history),
        "run.parquet": pa.concat_tables(runs),
        "labels.csv": pa.Table.from_pylist(labels),
    }


_WELL_TAGS = ["P-PDG", "P-TPT", "T-TPT", "P-MON-CKP", "T-JUS-CKP"]
# By the number of 3W's folder: the event, and the well and the starting minute of each file.
_WELL_EVENTS = {
    1: ("abrupt BSW increase", "06-201708021230 06-201806180602"),
    2: (
        "spurious DHSV closure",
        "03-201411222143 09-201703131608 11-201407201201 11-201408240001 11-201409160603 11-201409281000 "
        "11-201409292201 11-201410061601 13-201703290202",
    ),
    5: ("rapid productivity loss", "15-201706201603 17-201403190404"),
    6: ("quick restriction in PCK", "02-201402121703 02-201403011517 02-201403251703 04-201710311815"),
    8: ("hydrate in production line", "21-201705090135"),
}
# Each healthy well's first minute, the first of its run, and its last.
_WELLS = {
    1: ("2017-05-20T19:00", "2017-05-25", "2017-05-29T02:57"),
    2: ("2017-06-11T00:02", "2017-06-17", "2017-06-27T04:00"),
    6: ("2017-08-15T06:00", "2017-08-20", "2017-08-28T19:00"),
}


def _read_well(path):
    """A dead gauge's reading is too large for single precision, and becomes infinite."""
    rows = _read_csv(path, {"timestamp": pa.timestamp("us")} | dict.fromkeys(["class", *_WELL_TAGS], pa.float64()))
    return pa.table(
        {"time": rows["timestamp"]} | {name: rows[name].cast(pa.float32()) for name in rows.column_names[1:]}
    )


def _on_the(period, table):
    return _times(table).astype("M8[s]").astype(np.int64) % (period // SECOND) == 0


def well_events(find):
    """Every fifth second. The history is the first 60% of the time before each event."""
    parts, labels = [], []
    for folder, (description, files) in _WELL_EVENTS.items():
        for file in files.split():
            rows = _read_well(find(f"{folder}/WELL-000{file.replace('-', '_')}??.csv")[0])
            line, onset = f"c{folder}-w{file}", pc.index(pc.greater(rows["class"], 0), True).as_py()
            labels.append(_label(*_times(rows)[[onset, -1]], description, line))
            kept, early = _on_the(5 * SECOND, rows), np.arange(len(rows)) < int(0.6 * onset)
            parts.append(_split(_on_line(rows.select(["time", *_WELL_TAGS]).filter(kept), line), early[kept]))
    return _joined(parts) | {"labels.csv": pa.Table.from_pylist(labels)}


def wells(find):
    """Every whole minute of the files that are labelled normal."""
    parts = []
    for well, bounds in _WELLS.items():
        first, run, last = map(np.datetime64, bounds)
        files = map(_read_well, find(f"0/WELL-{well:05}_{bounds[0][:7].replace('-', '')}*.csv"))
        rows = pa.concat_tables(file.filter(_on_the(MINUTE, file)) for file in files)
        times, places = np.unique(_times(rows), return_index=True)
        table = rows.select(["time", *_WELL_TAGS[1:]]).take(places[(first <= times) & (times <= last)])
        parts.append(_split(_on_line(table, f"well{well}"), _times(table) < run))
    return _joined(parts)
