"""Rules for any env. Those that search try actions on copies, and so know its model."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import spaces
from pydantic import Field, JsonValue

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Count
from dtmec_ray.core.problem import RuleArgs
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.actions import ActionLayout
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.gym_spaces import outside
from dtmec_ray.problems.custom.histories import played
from dtmec_ray.problems.custom.open_env import ONE_AGENT
from dtmec_ray.problems.custom.optimisers import Optimiser, best_by_coordinates
from dtmec_ray.problems.custom.own_rules import fork
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.problems.custom.world import EnvInstance, EnvWorld
from dtmec_ray.user_code.copying import copier
from dtmec_ray.user_code.generators import GlobalGenerators

_CHECKED_STEPS = 20
_SEARCH_STREAM = 4  # Separates the search's random stream from the other streams of an episode.
_FEW_INTEGERS = 16
_EVALUATIONS_PER_ENTRY = 10  # A common lower limit for a search without gradients.
_COPY_STEPS = 3  # A copy takes about as long as that many steps.


class GreedyArgs(RuleArgs):
    evaluations: Count = Field(200, le=1_000_000, description="The most actions or plans that it tries for a decision.")

    @property
    def work(self) -> float:
        return self.evaluations * (_COPY_STEPS + 1)

    def weakness(self, world: EnvWorld) -> str:
        steps = getattr(self, "horizon", 1)
        layouts = world.spaces.layouts
        entries = steps * sum(len(layout.branches) + layout.dims for layout in layouts)
        enough = _EVALUATIONS_PER_ENTRY * entries
        if not any(layout.dims for layout in layouts):
            enough = min(enough, math.prod(int(size) for layout in layouts for size in layout.branches) ** steps)
        if self.evaluations >= enough:
            return ""
        return (
            f"has only {self.evaluations:,} evaluations to choose {entries:,} values, so it is a weak baseline. "
            f"Give it at least {enough:,} in args.evaluations."
        )


class SearchArgs(GreedyArgs):
    horizon: Count = Field(1, le=10_000, description="The steps of a plan, of which the first is taken.")

    @property
    def work(self) -> float:
        return self.evaluations * (_COPY_STEPS + self.horizon)


class ConstantArgs(RuleArgs):
    action: JsonValue = Field(
        None, description="In the env's own terms. null: each Box's middle, and the first choice."
    )


def random_rule(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
    rng = np.random.default_rng((instance.seed, 1))
    return lambda: episode.step_at_random(rng)


@dataclass(frozen=True)
class SearchRule:
    """At each step it searches for the plan with the highest return. All plans see the same new random draws.

    A plan has an entry from 0 to 1 for each part of each agent's action at each step. For a discrete part, the entry
    selects one of the choices that the mask allows at that step.
    """

    optimiser: Optimiser
    evaluations: int
    horizon: int = 1

    def __call__(self, episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        world = instance.world
        _require_fit(world.spaces)
        _require_true_copies(world)
        rng = np.random.default_rng((instance.seed, _SEARCH_STREAM))
        widths = [len(layout.branches) + layout.dims for layout in episode.spaces.layouts]
        plan = np.full((self.horizon, sum(widths)), 0.5)

        def choose() -> np.ndarray:
            start = np.vstack([plan[1:], plan[-1:]])  # What is left of the last plan.
            plan[:] = self._best_plan(episode, world, start, rng)
            return _actions(episode, plan[0])

        return lambda: episode.step_rows(episode.decide(choose))

    def _best_plan(self, episode: Episode, world: EnvWorld, start: Floats, rng: np.random.Generator) -> Floats:
        seed = int(rng.integers(2**31))

        def generators() -> GlobalGenerators:
            return GlobalGenerators(seed, with_torch=world.draws_from_torch)

        with generators():
            new_copy = copier(fork(episode.opened.env))

        def score(flat: Floats) -> float:
            total = 0.0
            with generators() if world.steps_draw_globally else contextlib.nullcontext():
                tried = episode.on_copy(new_copy())
                for entries in flat.reshape(start.shape):
                    if not tried.ended:
                        total += tried.step_rows(_actions(tried, entries))[0].sum()
            return total

        sizes = _sizes(episode, 0) * self.horizon
        if self.optimiser is best_by_coordinates:  # Its step size is too small to change an integer with few values.
            every = _sizes(episode, self.evaluations)
            sizes = every if all(every) and math.prod(every) <= self.evaluations else _sizes(episode, _FEW_INTEGERS)
        return self.optimiser(score, start.ravel(), sizes, self.evaluations, rng).reshape(start.shape)


def _allowed(episode: Episode, agent: int) -> list[np.ndarray]:
    """For each discrete part of the agent's action, the choices that its mask allows."""
    mask = episode.spaces.mask_in(episode.rows[agent], agent)
    allowed = []
    start = 0
    for size in episode.spaces.layouts[agent].branches:
        assert mask is not None
        allowed.append(np.flatnonzero(mask[start : start + size]))
        start += size
    return allowed


def _sizes(episode: Episode, most_integers: int) -> list[int]:
    """For each entry of a step, its number of choices now, or 0 for a number. An absent agent has nothing to choose.

    An integer of a Box counts as a choice if it has at most `most_integers` values.
    """
    sizes = []
    for agent, name in enumerate(episode.agents):
        numbers = [count if count <= most_integers else 0 for count in episode.spaces.layouts[agent].integer_counts]
        own = [*map(len, _allowed(episode, agent)), *numbers]
        sizes += own if name in episode.opened.playing else [1] * len(own)
    return sizes


def _actions(episode: Episode, entries: Floats) -> np.ndarray:
    """A row for each agent, as an algorithm would give it."""
    count = len(episode.spaces.branches)
    rows = np.zeros((len(episode.agents), count + episode.spaces.action_dims))
    for agent, layout in enumerate(episode.spaces.layouts):
        for part, allowed in enumerate(_allowed(episode, agent)):
            rows[agent, part] = allowed[min(int(entries[part] * len(allowed)), len(allowed) - 1)]
        entries = entries[len(layout.branches) :]
        rows[agent, count : count + layout.dims] = 2 * entries[: layout.dims] - 1
        entries = entries[layout.dims :]
    return rows


def _require_fit(env_spaces: EnvSpaces) -> None:
    if env_spaces.has_other_actions:
        raise InputError(f"{env_spaces.unfit}. A rule of your own may take any actions")


@functools.lru_cache(maxsize=16)
def _require_true_copies(world: EnvWorld) -> None:
    """Playing on a copy must leave the env as it is. This is tried on a validation episode of its own."""
    if world.copies_disturb:
        raise InputError("it tries actions on copies of the env, and those share state through a global or their class")
    histories: list[list[bytes]] = []
    for tries_copies in (False, True):
        with world.draw("validation", 0).start() as episode:
            histories.append([])
            for seen in islice(played(episode), _CHECKED_STEPS):
                histories[-1].append(seen)
                if tries_copies and not episode.ended:
                    with GlobalGenerators(0, with_torch=world.draws_from_torch):
                        episode.on_copy(fork(episode.opened.env)).step_at_random(np.random.default_rng(1))
    if histories[0] != histories[1]:
        raise InputError(
            "it tries actions on copies of the env, and a step of a copy changes the env itself. "
            "A lambda or an inner function that holds the env does that, and so does a simulator outside Python"
        )


@dataclass(frozen=True)
class ConstantRule:
    """The same action at every step. Where the mask forbids a choice, it takes the first that is allowed."""

    action: Any

    def __call__(self, episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        _require_fit(episode.spaces)
        given = self.action
        is_by_agent = isinstance(given, Mapping) and given.keys() == set(map(str, episode.agents))
        wanted = {}
        for name, layout in zip(episode.agents, episode.spaces.layouts, strict=True):
            wanted[name] = _as_action(layout, given[str(name)] if is_by_agent else given)

        def choose() -> Any:
            actions = {}
            for agent, name in enumerate(episode.agents):
                if name in episode.opened.playing:
                    actions[name] = _within_mask(episode.spaces.layouts[agent], wanted[name], _allowed(episode, agent))
            return actions if episode.opened.parallel else actions[ONE_AGENT]

        return lambda: episode.step(episode.decide(choose))


def _as_action(layout: ActionLayout, given: Any) -> Any:
    """Convert `args.action` into an action. A single number fills all entries of an array."""
    if given is None:
        return layout.action(np.zeros(len(layout.branches)), np.zeros(layout.dims))
    try:
        values = [np.broadcast_to(v, part.shape) for part, v in zip(layout.parts, layout.values_in(given), strict=True)]
    except (ValueError, TypeError, LookupError):
        raise InputError(f"args.action is {given!r:.60}, and the space is {layout.space}") from None
    if fault := outside(layout.space, layout.nested(values), "args.action"):
        raise InputError(fault)
    return layout.nested([value.astype(part.dtype) for part, value in zip(layout.parts, values, strict=True)])


def _within_mask(layout: ActionLayout, action: Any, allowed: list[np.ndarray]) -> Any:
    """A copy of the action in which each forbidden choice is replaced. The env may modify the copy."""
    pairs = zip(layout.choices_in(action), allowed, strict=True)
    choices = np.array([choice if choice in some else some[0] for choice, some in pairs])
    masked = layout.values_in(layout.action(choices, np.zeros(layout.dims)))
    parts = zip(layout.parts, layout.values_in(action), masked, strict=True)
    return layout.nested([given.copy() if isinstance(part, spaces.Box) else choice for part, given, choice in parts])
