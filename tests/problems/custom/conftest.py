import pytest

from tests.problems.custom.habits import SAMPLES


@pytest.fixture
def sample(monkeypatch):
    return lambda name: monkeypatch.chdir(SAMPLES / name)
