"""Recording an env's episodes under fixed random actions. As a program, it records one in a new process."""

import contextlib
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.world import EnvWorld
from dtmec_ray.user_code.importing import python_path

COMPARED_STEPS = 100
History = list[bytes]


def played(episode: Episode, stream: int = 0) -> Iterator[bytes]:
    """Yield a hash of the observations and the return, at the start and after each step. `stream` seeds the actions."""
    rng = np.random.default_rng(stream)
    while True:
        yield hashlib.sha256(episode.rows.tobytes() + repr(episode.tally.episode_return).encode()).digest()
        if episode.ended:
            return
        episode.step_at_random(rng)


def _history(episode: Episode) -> History:
    with episode:
        return list(islice(played(episode), COMPARED_STEPS))


def alone(world: EnvWorld, number: int, *, anew: bool = False) -> History:
    """The history of a training episode on a new env. With `fresh`, the user's modules are imported again too."""
    instance = world.draw("train", number)
    if not anew:
        return _history(instance.start())
    with contextlib.closing(world.open_to_reuse("train")) as opened:
        return _history(instance.start(opened))


def one_after_another(world: EnvWorld) -> History:
    """Training episode 1, on the env that has just played episode 0."""
    with contextlib.closing(world.maker.open("train", with_torch=world.draws_from_torch)) as opened:
        with world.draw("train", 0).start(opened) as before:
            for _ in played(before):
                pass
        return _history(world.draw("train", 1).start(opened))


def in_turn(world: EnvWorld) -> list[History]:
    """Training episodes 0 and 1, on two envs that take their steps in turn."""
    with world.draw("train", 0).start() as first, world.draw("train", 1).start() as second:
        pairs = list(islice(zip_longest(played(first), played(second)), COMPARED_STEPS))
    return [[step for step in steps if step is not None] for steps in zip(*pairs, strict=True)]


def differs_in_another_process(world: EnvWorld) -> bool:
    """Whether training episode 0 is different in a new process."""
    here = alone(world, 0, anew=world.scenario.reuse)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "world.pkl")
        file.write_bytes(pickle.dumps(world))
        # It reads no terminal, so a breakpoint in the env cannot stop it.
        environment = os.environ | {"PYTHONPATH": python_path(), "PYTHONBREAKPOINT": "0"}
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, file], env=environment, stdin=subprocess.DEVNULL, capture_output=True
        )
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise InputError(f"it fails in a new process, as a trial would ({cause or f'code {done.returncode}'})")
        return bool(pickle.loads(file.read_bytes()) != here)


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    exchange.write_bytes(pickle.dumps(alone(pickle.loads(exchange.read_bytes()), 0)))
