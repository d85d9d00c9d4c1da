"""Runs that start together on storage that is slow."""

import contextlib
import threading
import time

import pytest

from dtmec_ray import InputError
from dtmec_ray.runs import lock


class SlowStore:
    """Its writes take the given times in turn, and land at their end."""

    is_local, shown = False, "s3://bucket/run"

    def __init__(self, files, delays_s):
        self.files, self.delays_s = files, list(delays_s)

    def read_json(self, name):
        return self.files.get(name)

    def write_json(self, name, content, patient=True):
        time.sleep(self.delays_s.pop(0) if self.delays_s else 0)
        self.files[name] = content

    def delete(self, name):
        self.files.pop(name, None)


@pytest.mark.parametrize(
    "delays_s",
    [
        [(0,), (0,)],
        [(0.01,), (0.3,)],
        [(0, 0.4), (0.2,)],
        [(0, 0.15), (0.2, 0.2)],
        [(0, 0.3), (0.15, 0.3), (0.3, 0.05)],
    ],
)
def test_no_two_of_them_take_the_lease(monkeypatch, delays_s):
    monkeypatch.setattr(lock, "_SETTLE_S", 0.1)
    files, inside, all_tried = {}, [], threading.Barrier(len(delays_s))

    def run(own_delays_s):
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(InputError):
                stack.enter_context(lock.locked(SlowStore(files, own_delays_s)))
                inside.append(own_delays_s)
            all_tried.wait()

    threads = [threading.Thread(target=run, args=(each,)) for each in delays_s]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(inside) <= 1
    assert inside or any(len(each) > 1 for each in delays_s), "only a slow write of the lease may turn all away"
    assert "state/lock" not in files
