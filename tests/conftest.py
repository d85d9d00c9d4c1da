import os

import pytest
from hypothesis import settings

from dtmec_ray.experiments.ray_start import ONE_THREAD, embedded_ray, prepare_embedded

os.environ.update(ONE_THREAD)
os.environ.pop("RAY_ADDRESS", None)
prepare_embedded()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def ray_here():
    with embedded_ray(cpus=1):
        yield
