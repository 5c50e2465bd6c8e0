"""What the tests share."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the real data in ../shared/data/{name}")
    return path


def require(is_present, what):
    """A skip on a developer's machine, but a failure where CI has promised to install it."""
    if not is_present:
        (pytest.fail if os.environ.get("ANYK_TEST_ALL") else pytest.skip)(f"needs {what}")
