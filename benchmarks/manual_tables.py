"""Runs benchmarks, and writes the tables that they print into the manual.

    python benchmarks/manual_tables.py [NAME ...]

A printed table replaces the one with the same first row, in README.md or docs/. The sentences around it are left for
you to check. With no name, this runs the benchmarks that a change to the monitor can move.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ARGUMENTS = {
    "tennessee_eastman": [],
    "plants": [],
    "wear": [],
    "known_faults": [],
    "trust": ["--seed", "3", "--plants", "4"],
    "archives": ["--rows", "50000"],
}
OF_THE_MONITOR = ["tennessee_eastman", "plants", "wear", "known_faults", "trust"]
_TABLE = re.compile(r"^\|.*(?:\n\|.*)+", re.MULTILINE)


def printed_tables(name):
    command = [sys.executable, ROOT / "benchmarks" / f"{name}.py", *ARGUMENTS[name]]
    return _TABLE.findall(subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True).stdout)


def places_of(table, root=ROOT):
    """Each page that has a table with the same first row, and that table."""
    pages = [root / "README.md", *root.glob("docs/*.md")]
    found = [(page, old) for page in pages for old in _TABLE.findall(page.read_text("utf-8"))]
    return [(page, old) for page, old in found if old.partition("\n")[0] == table.partition("\n")[0]]


def rewrite(table, root=ROOT):
    """Returns the page, or None if the table has no one place."""
    if len(places := places_of(table, root)) != 1:
        return None
    [(page, old)] = places
    page.write_text(page.read_text("utf-8").replace(old, table), "utf-8")
    return page


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=OF_THE_MONITOR, metavar="NAME", help=", ".join(ARGUMENTS))
    names, failed = parser.parse_args().names, False
    if unknown := set(names) - set(ARGUMENTS):
        parser.error(f"no such benchmark: {', '.join(unknown)}; there are {', '.join(ARGUMENTS)}")
    for name in names:
        for table in printed_tables(name):
            page = rewrite(table)
            outcome = f"Written to {page.relative_to(ROOT)}" if page else "NOT WRITTEN: no one table has this first row"
            print(f"{table}\n{outcome}.\n", flush=True)
            failed |= not page
    return failed


if __name__ == "__main__":
    sys.exit(main())
