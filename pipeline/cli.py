"""The `stagewatch` command."""

import logging
import signal
import sys
from typing import Annotated

import typer

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import plain
from stagewatch.pipeline.commands.accept import accept
from stagewatch.pipeline.commands.alarms import alarms
from stagewatch.pipeline.commands.backtest import backtest
from stagewatch.pipeline.commands.bridge import bridge
from stagewatch.pipeline.commands.check import check
from stagewatch.pipeline.commands.commands import commands
from stagewatch.pipeline.commands.compare import compare
from stagewatch.pipeline.commands.console import console
from stagewatch.pipeline.commands.demo import demo
from stagewatch.pipeline.commands.design import design
from stagewatch.pipeline.commands.episodes import episodes
from stagewatch.pipeline.commands.faults import faults
from stagewatch.pipeline.commands.fit import fit
from stagewatch.pipeline.commands.init import init
from stagewatch.pipeline.commands.learn import learn
from stagewatch.pipeline.commands.metrics import metrics
from stagewatch.pipeline.commands.note import note
from stagewatch.pipeline.commands.notify import notify
from stagewatch.pipeline.commands.pause import pause
from stagewatch.pipeline.commands.promote import promote
from stagewatch.pipeline.commands.read import read
from stagewatch.pipeline.commands.replay import replay
from stagewatch.pipeline.commands.retire import retire
from stagewatch.pipeline.commands.run import run
from stagewatch.pipeline.commands.simulate import simulate

app = typer.Typer(
    help="Watch a multistage plant, and name the stage and the variables where a fault began.",
    epilog="Example: stagewatch demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    demo,
    init,
    check,
    read,
    simulate,
    fit,
    learn,
    backtest,
    compare,
    replay,
    bridge,
    run,
    alarms,
    note,
    episodes,
    faults,
    accept,
    pause,
    retire,
    promote,
    commands,
    console,
    notify,
    metrics,
    design,
):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("stagewatch", version("stagewatch"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # Beam warns on import where Google's optional libraries are absent.
    logging.getLogger().addFilter(lambda record: "apitools not found" not in record.getMessage())
    # Unwinding removes scratch files, where the default would leave them behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app()
    except InputError as error:
        print("error:", "\n".join(map(plain, str(error).split("\n"))), file=sys.stderr)
        sys.exit(2)
