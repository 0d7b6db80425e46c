"""The public data sets: where they are kept, and how each is made from its publisher's files."""

import os
from pathlib import Path

DATA = Path(os.environ.get("STAGEWATCH_DATA") or Path(__file__).resolve().parents[3] / "shared/data")
