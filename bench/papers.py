"""One study of `anyk reproduce` at the papers' sizes, for docs/papers.md.

    python -m bench.papers STUDY [FLAGS OF anyk reproduce]

It prints the study's tables, and renews those of its pictures that are in docs/papers/. The runs
are kept in build/figures/STUDY, so it goes on where it stopped.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from anyk.lab.reproduce.studies.registry import STUDIES

_ROOT = Path(__file__).parent.parent
# The costliest figures get fewer seeds than usual, so that all take an afternoon on two cores.
# Where a range starts late, the seeds before it chose its length, and so have no part in verdicts.
_SEEDS = {
    "perimeter": "1..4",
    "fountain": "1..4",
    "ltcds-03": "21..305",
    "ltcds-05": "1..3",
    "ltcds-06": "1..5",
    "ltcds-08": "1..2",
    "ltcds-10": "1..2",
    "ltcds-11": "1..5",
    "growth-4": "3..8",
    "growth-5": "3..14",
    "growth-7": "1..2",
    "growth-8": "1..2",
    "availability-run": "3..10",
    "gossip-error": "1..6",
    "gossip-scaling": "23..42",
    "spreading": "5..12",
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
        sys.exit(f"{__doc__}\nThe studies are {', '.join(STUDIES)}.")
    study, *flags = sys.argv[1:]
    folder = _ROOT / "build/figures" / study
    for figure in STUDIES[study].figures:
        seeds = ["--seeds", _SEEDS[figure]] if figure in _SEEDS else []
        command = [sys.executable, "-P", "-m", "anyk", "reproduce", figure, "--out", str(folder)]
        if status := subprocess.call([*command, *seeds, *flags], stdout=sys.stderr):
            sys.exit(status)
    for shown in _ROOT.glob("docs/papers/*.svg"):
        if (folder / shown.name).exists():
            shutil.copyfile(folder / shown.name, shown)
    print((folder / "claims.md").read_text())


if __name__ == "__main__":
    main()
