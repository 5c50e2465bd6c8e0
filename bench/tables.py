"""Runs the benchmarks that the manual's pages name, and writes their tables into those pages.

    python -m bench.tables DATA OLD [--only TEXT]...

A shell block with one `make bench` command owns the tables below it, up to the next heading or
block. They are replaced, in order, by those that the command prints. In the command, DATA stands
for the folder of real data, and OLD for an environment with the format-1 release.
"""

import argparse
import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from bench.harness import hardware

_ROOT = Path(__file__).parent.parent
_MACHINE = re.compile(r"(?m)^(Machine: )(.*)\.$")
_SECTION = re.compile(
    r'(?ms)^```sh\n(?:sudo )?make bench NAME=(\w+)(?: ARGS="([^"\n]*)")?\n```\n.*?(?=^#|^```|\Z)'
)
_TABLE = re.compile(r"(?m)(?:^\|.*\n)+")


def refill(page: Path, run: Callable[[str], str | None]) -> None:
    """`run` takes a module with its arguments, and gives its output, or None to pass it over."""
    for index in range(len(_SECTION.findall(page.read_text()))):
        # Each is saved as it comes, since all of them take hours.
        command = " ".join(_SECTION.findall(page.read_text())[index]).strip()
        if (output := run(command)) is not None:
            text = page.read_text()
            section = list(_SECTION.finditer(text))[index]
            fresh = _with_tables(section[0], _TABLE.findall(output), f"{page.name}: {command}")
            page.write_text(text[: section.start()] + fresh + text[section.end() :])


def _with_tables(section: str, tables: list[str], place: str) -> str:
    first, *rest = _TABLE.split(section)
    if len(rest) != len(tables):
        sys.exit(f"{place} printed {len(tables)} tables, and the page has {len(rest)}")
    return first + "".join(table + text for table, text in zip(tables, rest, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("old", type=Path)
    parser.add_argument("--only", action="append", help="The commands that start with this.")
    args = parser.parse_args()
    places = {"DATA": str(args.data.resolve()), "OLD": str(args.old.resolve())}

    def run(command: str) -> str | None:
        if args.only and not command.startswith(tuple(args.only)):
            return None
        print(command, flush=True)
        module, *words = shlex.split(command)
        words = [re.sub("^(DATA|OLD)", lambda found: places[found[0]], each) for each in words]
        python = [sys.executable, "-m", f"bench.{module}", *words]
        done = subprocess.run(python, cwd=_ROOT, stdout=subprocess.PIPE, text=True, check=False)
        print(done.stdout, flush=True)
        if done.returncode:
            sys.exit(f"`{command}` failed, so its tables stay as they were")
        return done.stdout

    main_page = _ROOT / "docs/performance.md"
    ((_, machine),) = _MACHINE.findall(main_page.read_text())
    if args.only and machine != hardware():
        sys.exit(f"the other tables are from {machine}; leave out --only, so as not to mix them")
    for page in sorted(main_page.parent.glob("*.md")):
        refill(page, run)
    main_page.write_text(_MACHINE.sub(rf"\g<1>{hardware()}.", main_page.read_text()))


if __name__ == "__main__":
    main()
