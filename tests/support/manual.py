"""Runs the examples in a Markdown page, in order and in one folder, as a reader would.

`sh` blocks run in bash and `python` blocks in Python. A comment on the line above a block changes that:

    <!-- not run: REASON -->   the block is passed over
    <!-- file: NAME -->        the block is saved as that file
    <!-- output -->            the previous block printed each of these lines; `...` stands for any text
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

_BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
_INTERPRETERS["bash"] = _INTERPRETERS["sh"]


class Example(NamedTuple):
    mark: str
    language: str
    text: str


def examples(page):
    return [Example(*found) for found in _BLOCK.findall(page.read_text())]


def run_examples(page, folder):
    """Returns what each block that ran printed."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for mark, language, text in examples(page):
        if mark.startswith("not run: "):
            continue
        if mark.startswith("file: "):
            (folder / mark.removeprefix("file: ")).write_text(text)
        elif mark == "output":
            for line in text.splitlines():
                pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
                assert re.search(pattern, " ".join(printed[-1].split())), f"{page.name}: {line!r} not in\n{printed[-1]}"
        elif language in _INTERPRETERS:
            command = [*_INTERPRETERS[language], text]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
            assert done.returncode == 0, f"{page.name}:\n{text}\n{done.stderr}"
            printed.append(done.stdout + done.stderr)
    assert printed, f"{page.name} has no example to run"
    return printed
