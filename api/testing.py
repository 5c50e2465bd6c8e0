"""A pytest plugin, which pytest finds by itself wherever anyk is installed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from anyk.blocking import Mesh

__all__ = ["anyk_mesh"]

_LAYOUTS = {"grid", "ring", "random", "graph", "positions"}


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "anyk(**design): fields of anyk.Design, for anyk_mesh")


@pytest.fixture
def anyk_mesh(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator["Mesh"]:
    """Running daemons: by default a 3 by 2 grid, of which any 2 suffice, with short epochs."""
    # Here, so that test runs that never use it do not pay for the import.
    from anyk.blocking import Mesh
    from anyk.deploy.design import Design

    marker = request.node.get_closest_marker("anyk")
    given = dict(marker.kwargs) if marker else {}
    if _LAYOUTS.isdisjoint(given):
        given["grid"] = 3, 2
    given.setdefault("epoch_s", 0.2)
    with Mesh.create(tmp_path_factory.mktemp("anyk"), Design(**given)) as mesh:
        yield mesh
