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
_SEEDS = {
    "perimeter": 4,
    "fountain": 4,
    "ltcds-05": 3,
    "ltcds-06": 5,
    "ltcds-08": 2,
    "ltcds-10": 2,
    "ltcds-11": 5,
    "growth-4": 2,
    "growth-5": 2,
    "growth-7": 2,
    "growth-8": 2,
    "availability-run": 2,
    "gossip-error": 6,
    "gossip-scaling": 4,
    "spreading": 4,
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in STUDIES:
        sys.exit(f"{__doc__}\nThe studies are {', '.join(STUDIES)}.")
    study, *flags = sys.argv[1:]
    folder = _ROOT / "build/figures" / study
    for figure in STUDIES[study].figures:
        seeds = ["--seeds", f"1..{_SEEDS[figure]}"] if figure in _SEEDS else []
        command = [sys.executable, "-P", "-m", "anyk", "reproduce", figure, "--out", str(folder)]
        if status := subprocess.call([*command, *seeds, *flags], stdout=sys.stderr):
            sys.exit(status)
    for shown in _ROOT.glob("docs/papers/*.svg"):
        if (folder / shown.name).exists():
            shutil.copyfile(folder / shown.name, shown)
    print((folder / "claims.md").read_text())


if __name__ == "__main__":
    main()
