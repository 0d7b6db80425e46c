"""The `stagewatch` command."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from stagewatch.charts.errors import InputError

_COMMANDS = ("demo", "init", "check", "simulate", "fit", "backtest", "replay", "run", "design")

app = typer.Typer(
    help="Watch a multistage plant, and name the stage and the variables where a fault began.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _name in _COMMANDS:
    if find_spec(f"stagewatch.pipeline.commands.{_name}"):
        app.command(_name)(getattr(import_module(f"stagewatch.pipeline.commands.{_name}"), _name))


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
