import ast

import pytest

from bench.tables import refill
from support import ROOT

PAGE = """# Title

| by | hand |

```sh
sudo make bench NAME=one ARGS="DATA --seeds 2"
```

| old | 1 |
|---|---|

Words.

| old | 2 |

```sh
make bench NAME=two
```

| old | 3 |

## Next

| by | hand |
"""


def test_a_command_fills_the_tables_below_it_and_nothing_else(tmp_path):
    (page := tmp_path / "page.md").write_text(PAGE)
    refill(page, {"one DATA --seeds 2": "A machine\n\n| a\\1 |\n\n| b |\n| c |\n\n"}.get)
    fresh = PAGE.replace("| old | 1 |\n|---|---|", "| a\\1 |")
    assert page.read_text() == fresh.replace("| old | 2 |", "| b |\n| c |")


def test_a_command_that_prints_other_tables_changes_nothing(tmp_path):
    (page := tmp_path / "page.md").write_text(PAGE)
    with pytest.raises(SystemExit, match="printed 1 tables, and the page has 2"):
        refill(page, lambda _: "| a |\n")
    assert page.read_text() == PAGE


def test_the_pages_name_only_benchmarks_that_exist():
    commands = []
    for page in ROOT.glob("docs/*.md"):
        refill(page, commands.append)
    assert commands
    assert [c for c in commands if not (ROOT / f"bench/{c.split()[0]}.py").exists()] == []


def test_the_benchmarks_import_only_what_anyk_has():
    # Read rather than imported, since some need libraries that the tests do not install.
    lacking = [
        f"{file.name}: {line.module}.{each.name}"
        for file in ROOT.glob("bench/**/*.py")
        for line in ast.walk(ast.parse(file.read_text()))
        if isinstance(line, ast.ImportFrom) and line.module.split(".")[0] == "anyk"
        for each in line.names
        if not hasattr(__import__(line.module, fromlist=[each.name]), each.name)
    ]
    assert lacking == []
