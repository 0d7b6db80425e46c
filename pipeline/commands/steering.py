"""The options that `accept`, `pause`, `retire` and `promote` share."""

from typing import Annotated

from typer import Argument, Option

PlantFile = Annotated[str, Argument(metavar="PLANT", help="The plant file.")]
Note = Annotated[str, Option(metavar="TEXT", help="Why. It is kept with the command.")]
By = Annotated[str | None, Option(metavar="NAME", help="Who asks for it. Default: this account's user.")]
Wait = Annotated[bool, Option("--wait", help="Wait until the job has carried the command out, or has refused it.")]
