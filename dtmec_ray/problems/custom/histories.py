"""Recording an env's episodes under fixed random actions, and finding those that are equal.

Run as a program, it records an episode in a new process.
"""

import contextlib
import hashlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from dtmec_ray.core.world import Split, TestSet
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.world import EnvInstance, EnvWorld
from dtmec_ray.user_code.importing import python_path

_FIRST_STEPS = 3  # Most episodes differ within this many steps, and need not be played to the end.
_LEAST_STEPS = 20  # A shorter episode is played again with other actions, since one action may hide what was drawn.
_SEEDED_TRAINING_EPISODES = 200  # If seeds decide the episodes, this many are a fair sample.
_MOST_TRAINING_STEPS = 200_000  # Under `reuse`, where each episode must be played to reach the next.
_CONFIRMED = 3  # This many episodes of another split with the same start are played to the end.
_OTHER: dict[Split, str] = {"train": "training", "validation": "validation"}
COMPARED_STEPS = 100
History = list[bytes]


class _Digests(NamedTuple):
    """Hashes of an episode's observations and rewards under fixed random actions."""

    start: bytes
    whole: bytes
    steps: int


def checked_test_set(world: EnvWorld, counts: Mapping[Split, int]) -> TestSet:
    """Raise `InputError` if a test episode is also in another split, unless the env has only one episode."""
    if not world.repeats:
        return TestSet(notes=world.notes)
    episodes = _in_order(world, counts) if world.scenario.reuse else _by_seed(world, counts)
    test = [each.whole for each in episodes["test"]]
    others = {split: [each.whole for each in episodes.get(split, ())] for split in _OTHER}
    shared = [split for split in _OTHER if not set(test).isdisjoint(others[split])]
    if len(set(test)) == 1 and all(set(others[split]) == set(test) for split in shared) and (shared or len(test) > 1):
        used = "trained and tested" if "train" in shared else "tested"
        note = f"The env has one fixed episode. Schemes were {used} on it, so an interval is over seeds alone."
        return TestSet([0] * len(test), [*world.notes, note])
    if _are_equal_by_chance(world, episodes):
        return TestSet(notes=world.notes)
    if shared:
        split = shared[0]
        number = next(number for number, whole in enumerate(test) if whole in others[split])
        raise InputError(
            f"env: {world.scenario.env}: test episode {number} is also a {_OTHER[split]} episode, so a scheme could "
            "learn it by heart. Give each split its own data or seed with scenario.split_args, and enough data for "
            f"{counts.get(split, 0):,} {_OTHER[split]} episodes"
        )
    notes = list(world.notes)
    if not set(others["train"]).isdisjoint(others["validation"]):
        notes.append("Some validation episodes are training episodes too, but no test episode is.")
    numbers = {whole: number for number, whole in enumerate(dict.fromkeys(test))}
    if len(numbers) == len(test):
        return TestSet(notes=notes)
    notes.append(f"Only {len(numbers):,} of the {len(test):,} test episodes differ. Intervals count equal ones once.")
    return TestSet([numbers[whole] for whole in test], notes)


def _are_equal_by_chance(world: EnvWorld, episodes: Mapping[Split, list[_Digests]]) -> bool:
    """Whether equal episodes are due to a small state space. They are then still independent samples."""
    test = episodes["test"]
    every = [each for some in episodes.values() for each in some]
    is_short = all(each.steps <= _FIRST_STEPS for each in every)
    if world.scenario.reuse:
        starts_alike = any(split != "test" and some[:3] == test[:3] for split, some in episodes.items())
        if starts_alike or (is_short and len(set(test)) == len(test)):
            return False
    draws_later = len({each.start for each in every}) < len({each.whole for each in every})
    return is_short or draws_later or all(map(_is_discrete, world.spaces.observation_spaces))


def _in_order(world: EnvWorld, counts: Mapping[Split, int]) -> dict[Split, list[_Digests]]:
    """Hash each split's episodes in order on one env, as under `reuse`."""
    episodes: dict[Split, list[_Digests]] = {}
    for split, wanted in counts.items():
        episodes[split] = []
        steps = 0
        with contextlib.closing(world.open_to_reuse(split)) as opened:
            for instance in _instances(world, split, wanted):
                episodes[split].append(_digests(instance, opened, streams=1))
                steps += episodes[split][-1].steps
                if split == "train" and steps > _MOST_TRAINING_STEPS:
                    break
    return episodes


def _by_seed(world: EnvWorld, counts: Mapping[Split, int]) -> dict[Split, list[_Digests]]:
    """Hash each split's episodes. An episode is played to its end only if another has the same start."""
    wanted = {split: min(n, _SEEDED_TRAINING_EPISODES) if split == "train" else n for split, n in counts.items()}
    starts: dict[Split, list[bytes]] = {}
    for split, number in wanted.items():
        with contextlib.closing(world.maker.open(split, with_torch=world.draws_from_torch)) as opened:
            starts[split] = [_start(instance, opened) for instance in _instances(world, split, number)]
    seen = Counter(start for some in starts.values() for start in some)
    episodes: dict[Split, list[_Digests]] = {}
    for split, number in wanted.items():
        episodes[split] = []
        confirmed: Counter[bytes] = Counter()
        with contextlib.closing(world.maker.open(split, with_torch=world.draws_from_torch)) as opened:
            for instance, start in zip(_instances(world, split, number), starts[split], strict=True):
                confirmed[start] += 1
                if seen[start] == 1:
                    episodes[split].append(_Digests(start, start, 0))
                elif split == "test" or confirmed[start] <= _CONFIRMED:
                    episodes[split].append(_digests(instance, opened, streams=_LEAST_STEPS))
    return episodes


def _instances(world: EnvWorld, split: Split, number: int) -> Iterator[EnvInstance]:
    """The split's first instances. The training instances are those of seed 0."""
    return (world.draw(split, 0, n) if split == "train" else world.draw(split, n) for n in range(number))


def _start(instance: EnvInstance, opened: OpenEnv) -> bytes:
    return _joined(_step_digests(instance, opened, 0, _FIRST_STEPS))


def _digests(instance: EnvInstance, opened: OpenEnv, *, streams: int) -> _Digests:
    first = _step_digests(instance, opened, 0)
    steps = len(first) - 1
    again = [
        _joined(_step_digests(instance, opened, stream)) for stream in range(1, min(streams, _LEAST_STEPS // steps))
    ]
    return _Digests(_joined(first[: _FIRST_STEPS + 1]), _joined([*first, *again]), steps)


def _step_digests(instance: EnvInstance, opened: OpenEnv, stream: int, steps: int | None = None) -> list[bytes]:
    """The episode's history including its metrics, which may vary when nothing else does."""
    keys = instance.world.scenario.info_keys
    history = []
    with instance.start(opened) as episode:
        for step, seen in enumerate(played(episode, stream)):
            infos = [info for info in episode.infos.values() if isinstance(info, Mapping)]
            metrics = [np.ravel(info[key]).tolist() for info in infos for key in keys if key in info]
            history.append(seen + repr(metrics).encode())
            if step == steps:
                break
    return history


def _joined(history: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join(history)).digest()


def _is_discrete(space: spaces.Space[object]) -> bool:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return all(map(_is_discrete, space.values() if isinstance(space, spaces.Dict) else space))
    return space.dtype is not None and space.dtype.kind in "biu"


def played(episode: Episode, stream: int = 0) -> Iterator[bytes]:
    """Yield a hash of the observations and the return, at the start and after each step. `stream` seeds the actions."""
    rng = np.random.default_rng(stream)
    while True:
        yield hashlib.sha256(episode.rows.tobytes() + repr(episode.metrics.episode_return).encode()).digest()
        if episode.ended:
            return
        episode.step_at_random(rng)


def _history(episode: Episode) -> History:
    with episode:
        return list(islice(played(episode), COMPARED_STEPS))


def alone(world: EnvWorld, number: int, *, fresh: bool = False) -> History:
    """The history of a training episode on a new env. With `fresh`, the user's modules are imported again too."""
    instance = world.draw("train", number)
    if not fresh:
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
    here = alone(world, 0, fresh=world.scenario.reuse)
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
