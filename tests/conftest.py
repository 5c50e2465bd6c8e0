import os
from contextlib import ExitStack, closing
from random import Random

import pytest
from hypothesis import settings

from anyk.common.config.settings import Tuning
from anyk.deploy.layout.blueprint import draw_up
from anyk.deploy.provision.folder import provision
from anyk.deploy.targets import local
from support.broker import Mosquitto
from support.live import LiveMesh, processes_naming, wait_for

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# The tests start thousands of processes, and each would compile all of anyk again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def pytest_collection_modifyitems(items):
    if not os.environ.get("ANYK_TEST_ALL"):
        for item in (each for each in items if each.get_closest_marker("slow")):
            item.add_marker(pytest.mark.skip(f"{item.name} is slow; ANYK_TEST_ALL=1 runs it"))


@pytest.fixture
def rng():
    return Random(1)


@pytest.fixture
def start_broker(tmp_path_factory):
    with ExitStack() as brokers:
        yield lambda *lines: brokers.enter_context(
            closing(Mosquitto(tmp_path_factory.mktemp("broker"), *lines))
        )


@pytest.fixture
def start_server(tmp_path_factory):
    """Of a kind from `support.time_series`."""
    with ExitStack() as servers:

        def start(kind, *flags, **settings):
            server = kind(tmp_path_factory.mktemp("server"), *flags, **settings)
            servers.callback(server.kill)
            return server

        yield start


@pytest.fixture
def make_mesh(tmp_path):
    """Makes mesh folders, and stops whatever was started in them."""
    made = []

    def make(topology, tuning=None, allow_faults=False, settings=None, **choices):
        blueprint = draw_up(topology, **{"epoch_s": 0.2, **choices})
        folder = provision(
            tmp_path / f"mesh{len(made)}",
            blueprint,
            tuning=tuning or Tuning(),
            allow_faults=allow_faults,
            **(settings or {}),
        )
        made.append(LiveMesh(folder.path))
        return made[-1]

    yield make
    for mesh in made:
        mesh.reload()
        local.kill(mesh, mesh.members)
    wait_for(lambda: not processes_naming(tmp_path))
