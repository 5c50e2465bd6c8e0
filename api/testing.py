"""A pytest plugin, which pytest finds by itself wherever anyk is installed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from anyk.blocking import Mesh

__all__ = ["anyk_mesh"]

_LAYOUTS = {"grid", "ring", "random", "graph", "positions"}
_HASTE: dict[str, Any] = {"epoch_s": 0.2, "lost_after_s": 2}


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "anyk(**design): fields of anyk.Design, for anyk_mesh")


@pytest.fixture
def anyk_mesh(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator["Mesh"]:
    """Running daemons: by default a 3 by 2 grid, of which any 2 suffice, with short epochs."""
    # Here, so that test runs that never use it do not pay for the import.
    from anyk.blocking import Mesh
    from anyk.deploy.layout.design import Design

    given: dict[str, Any] = {}
    # From the module's mark in to the test's own.
    for marker in reversed([*request.node.iter_markers("anyk")]):
        if marker.args:
            raise TypeError("the mark anyk takes keywords, as in @pytest.mark.anyk(ring=4)")
        if not _LAYOUTS.isdisjoint(marker.kwargs):
            given = {name: value for name, value in given.items() if name not in _LAYOUTS}
        given |= marker.kwargs
    if _LAYOUTS.isdisjoint(given):
        given["grid"] = 3, 2
    with Mesh.create(tmp_path_factory.mktemp("anyk"), Design(**_HASTE | given)) as mesh:
        yield mesh
