"""What the benchmarks share: the hardware line, tables and timing."""

import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from anyk.common.gf import tier


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"kernel tier {tier()}, Python {platform.python_version()}"
    )


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Prints a Markdown table."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def seconds_for(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def fastest(*actions: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's best time. They take turns, so that a busy moment hits them alike."""
    best = [seconds_for(action) for action in actions]
    for _ in range(rounds - 1):
        for index, action in enumerate(actions):
            repeats = max(1, min(50, int(0.05 / best[index])))
            best[index] = min(best[index], *(seconds_for(action) for _ in range(repeats)))
    return best
