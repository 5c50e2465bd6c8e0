"""One study of `anyk reproduce` at the papers' sizes, for docs/papers.md.

    python -m bench.papers STUDY [FLAGS OF anyk reproduce]

It prints the study's tables, and renews those of its pictures that are in docs/papers/. The runs are
kept in build/figures/STUDY, so it goes on where it stopped.
"""

import shutil
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parent.parent


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    folder = _ROOT / "build/figures" / sys.argv[1]
    command = [sys.executable, "-P", "-m", "anyk", "reproduce", *sys.argv[1:], "--out", folder]
    if status := subprocess.call(command, stdout=sys.stderr):
        sys.exit(status)
    for shown in _ROOT.glob("docs/papers/*.svg"):
        if (folder / shown.name).exists():
            shutil.copyfile(folder / shown.name, shown)
    print((folder / "claims.md").read_text())


if __name__ == "__main__":
    main()
