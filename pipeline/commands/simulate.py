"""`stagewatch simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import Duration, nearest_step, parse_instant

_LAST_INSTANT = parse_instant("2200-01-01")


def simulate(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    out: Annotated[str, Option(metavar="FILE", help="The archive to write: .parquet, .csv or .csv.gz.")],
    duration: Annotated[
        str | None, Option(metavar="TIME", help="How long the plant runs, such as 12h.  [default: 10,000 periods]")
    ] = None,
    fault: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A fault, as above. Repeat the option for several.")
    ] = None,
    labels: Annotated[str | None, Option(metavar="FILE", help="Write the faults here, for backtest --labels.")] = None,
    line: Annotated[list[str] | None, Option(metavar="NAME", help="A line. Repeat the option for several.")] = None,
    start: Annotated[str, Option(metavar="TIME", help="The first instant, in ISO 8601.")] = "2026-01-01T00:00:00Z",
    seed: Annotated[int, Option(min=0, metavar="N", help="Each seed gives another run of the same plant.")] = 0,
) -> None:
    """Write a synthetic archive with chosen faults, and its labels.

    A fault is "KIND NAME at TIME [for TIME] [size NUMBER] [on LINE]". KIND is process_shift, level_step, drift,
    wear, variance, sensor_bias, spike or stuck, with a sensor's name, or silent, with a stage's. The size is in
    standard deviations of the sensor's noise: 4 unless given, 10 for a spike and 20 for wear.

    \b
    Example:
      stagewatch simulate plant.yaml --out run.csv --labels labels.csv --seed 1 \\
        --duration 6h --fault "sensor_bias H2O_OUT at 2h for 30min size 5"
    """
    from stagewatch.pipeline.common.outputs import refuse_overwriting
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)
    steps = _steps(start, duration, plant.layout.period_ms)
    refuse_overwriting(filter(None, [out, labels]), [plant_file])
    if labels and Path(labels).resolve() == Path(out).resolve():
        raise InputError(f"{labels}: --out and --labels name the same file")

    from stagewatch.pipeline.jobs.simulate.job import run_simulate

    run_simulate(plant, out, labels, steps=steps, faults=fault or [], lines=line or [DEFAULT_LINE], seed=seed)


def _steps(start: str, duration: str | None, period: int) -> range:
    try:
        first = nearest_step(parse_instant(start), period)
    except ValueError:
        raise InputError(f"--start: {start!r} is not a time such as 2026-01-01T00:00:00Z") from None
    try:
        count = 10_000 if duration is None else Duration.parse(duration) // period
    except InputError as error:
        raise InputError(f"--duration: {error}") from None
    if count < 1:
        raise InputError(f"--duration: {duration} is shorter than the plant's period, {Duration(period)}")
    if first < 0 or (first + count) * period > _LAST_INSTANT:
        raise InputError("--start and --duration: the run must lie between the years 1970 and 2200")
    return range(first, first + count)
