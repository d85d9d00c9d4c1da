import contextlib
import inspect
import os
from unittest import mock

import pytest
from hypothesis import Phase, settings

from dtmec_ray.execution.ray_start import ONE_THREAD, embedded_ray, prepare_embedded
from tests.support.s3 import serving

os.environ.update(ONE_THREAD)
os.environ.pop("RAY_ADDRESS", None)
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # Ray must never start by itself, without our guards.
prepare_embedded()
os.fsync = lambda descriptor: None  # No test cuts the power, and waiting for the disk takes a sixth of a small run.
# RLlib calls inspect.stack() for each trial, which would search all modules for the source of pytest's frames.
inspect.modulesbyfile.update(dict.fromkeys(("<string>", "<frozen runpy>"), "__main__"))
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _figures_only_where_marked(request):
    from tests.support.helpers import without_figures  # It loads libraries that must see the variables above.

    with contextlib.nullcontext() if request.node.get_closest_marker("figures") else without_figures():
        yield


@pytest.fixture(autouse=True, scope="session")
def _each_env_is_checked_in_another_process_once():
    """Many tests run the same env, and a new process takes longer than such a run."""
    from dtmec_ray.problems.custom import problem

    check = problem.differs_in_another_process
    passed = set()

    def differs(world):
        key = world.fingerprint("train")
        if key not in passed and check(world):
            return True
        passed.add(key)
        return False

    with mock.patch.object(problem, "differs_in_another_process", differs):
        yield


@pytest.fixture
def ray_here():
    """For a test that builds an algorithm with RLlib alone. Our own trainers need no Ray."""
    with embedded_ray(cpus=1):
        yield


@pytest.fixture
def mock_aws(monkeypatch):
    """A moto server on loopback, which this process and its children take for AWS."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-west-2",
        "EC2_METADATA_DISABLED": "true",
    }
    for key, value in (settings | {"ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}).items():
        monkeypatch.setenv(f"AWS_{key}", value)
    yield
    server.stop()


@pytest.fixture
def s3(monkeypatch):
    """Our own small S3 server, which this process and its children take for AWS."""
    with serving() as server:
        for key, value in server.environment.items():
            monkeypatch.setenv(key, value)
        yield server
