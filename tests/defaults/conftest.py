import shutil

import pytest

from tests.support.helpers import SAMPLES


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Enters a copy of a sample's folder."""

    def enter(name):
        folder = shutil.copytree(SAMPLES / "defaults" / name, tmp_path / name)
        monkeypatch.chdir(folder)
        return folder

    return enter
