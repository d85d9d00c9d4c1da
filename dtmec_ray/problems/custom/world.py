"""A user's env as a world, and the seeds of its episodes."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dtmec_ray.core.world import SPLITS, BaseWorld, Split, stream
from dtmec_ray.files import digest
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.maker import EnvMaker
from dtmec_ray.problems.custom.open_env import OpenEnv
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.problems.custom.tally import Tally
from dtmec_ray.user_code.plugins import Plugin


@dataclass(frozen=True, eq=False)
class EnvWorld(BaseWorld):
    """A user's env as a loaded scenario, with the properties that `checks.py` has detected."""

    scenario: CustomScenario
    maker: EnvMaker
    spaces: EnvSpaces
    tried_steps: int  # The length of one episode with random actions.
    draws_from_torch: bool
    has_bound: bool = False
    steps_draw_globally: bool = True  # Whether `step` may use np.random, random or torch's generator.
    copies_disturb: bool = False  # Whether copies share state, and so must be played one at a time.
    opens_once: bool = False  # Whether a second copy cannot even be built.
    needs_new_env: bool = False  # Whether a second episode on the same env ends at its first step.
    repeats: bool = True  # Whether the same seed gives the same episode.
    has_fixed_length: bool = True
    takes_turns: bool = False  # Whether an agent may wait between its actions.
    notes: tuple[str, ...] = ()  # Notes for the tables.
    traits: tuple[str, ...] = ()

    def fingerprint(self, split: Split) -> str:
        return self._fingerprints[split]

    @cached_property
    def _fingerprints(self) -> dict[Split, str]:
        keys = self.scenario.model_dump(mode="json", exclude={"args", "split_args", "metrics"}, exclude_none=True)
        code = [plugin.identity for plugin in self.plugins]
        return {split: digest(keys, code, self.maker.changed_args(split)) for split in SPLITS}

    @property
    def steps(self) -> int:
        return self.tried_steps

    @property
    def plugins(self) -> list[Plugin]:
        return [self.maker.plugin] if self.maker.plugin else []

    def draw(self, split: Split, *number: int) -> "EnvInstance":
        return EnvInstance(self, split, episode_seed(split, number))

    def open_to_reuse(self, split: Split) -> OpenEnv:
        """An env that starts as in a new process, whatever this one has played before."""
        return self.maker.open(split, with_torch=self.draws_from_torch, anew=True)


@dataclass(frozen=True, eq=False)
class EnvInstance:
    """One episode. It depends only on its seed and, under `reuse`, on the episodes before it."""

    problem = "custom"

    world: EnvWorld
    split: Split
    seed: int

    def start(self, reused: OpenEnv | None = None, traced: Sequence[str] = (), **options: Any) -> Episode:
        """Start the episode on `reused`, or else on a new env that is closed with it. `options` go to `Episode`."""
        world = self.world
        with_torch = world.draws_from_torch
        opened = reused or world.maker.open(self.split, with_torch=with_torch)
        scenario = world.scenario
        # A metric must not stop a training, since a trial does not depend on the metrics.
        tally = Tally(scenario, traced, is_strict=self.split != "train", keeps_all=self.split != "test")
        episode = Episode(
            opened, scenario, self.seed, world.spaces, tally, with_torch=with_torch, closes_env=not reused, **options
        )
        if self.split == "train" and not world.steps_draw_globally:
            # Swapping the generators at each step would add a tenth to a small learner's time.
            episode.around_steps = contextlib.nullcontext()
        return episode


# Starts an episode, and gives the function that takes each of its steps.
EnvController = Callable[[Episode, EnvInstance], Callable[[], Any]]


def episode_seed(split: Split, number: tuple[int, ...]) -> int:
    """A seed below 2^31, which every generator accepts. Each split has its own remainder modulo 3."""
    return len(SPLITS) * int(stream(split, number, 0).integers(2**31 // len(SPLITS))) + SPLITS.index(split)
