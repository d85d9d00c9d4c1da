"""A user's env behind the shared interface."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.core.problem import Case, Outcome, Problem
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.checks import try_env
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.histories import differs_in_another_process
from dtmec_ray.problems.custom.own_rules import rule_controller
from dtmec_ray.problems.custom.scenario import BOUND, RETURN, CustomScenario
from dtmec_ray.problems.custom.training import CustomLearning
from dtmec_ray.problems.custom.world import EnvController, EnvInstance, EnvWorld

_LEARNERS = {
    "ddqn": "Double-DQN, for discrete actions.",
    "dqn": "The same with DQN's target.",
    "ppo": "PPO, for any actions.",
    "sac": "Soft actor-critic, for continuous actions.",
    "td3": "TD3, for continuous actions.",
    "ddpg": "DDPG, for continuous actions.",
    "mappo": "PPO for several agents, with a centralised critic.",
    "maddpg": "DDPG for several agents, with a centralised critic.",
    "matd3": "TD3 for several agents, with centralised critics.",
}
_AGENT = {"network": "mlp", "observation": "own", "actions": "own"}
# Headings of a summary's table that a metric may be named like.
_HEADINGS = ("return", "gap to bound", "max_steps", "env", "args")
_ABOUT = (
    "The return is the sum of an episode's rewards, over all its agents. Where a gap is given, it is to the env's own "
    "return_bound(). That bound is the user's own, and dtmec has not checked it."
)
_DIFFERS = (
    "another process gave another episode for the same seed. So a policy may train on one map and be tested on "
    "another, and a run does not repeat. Usual causes are a seed from the clock or the process id, hash() of a text, "
    "and a loop over a set of texts"
)


class EnvCase(Case):
    """A learning curve meets each validation episode many times, and asks for its bound only once."""

    instance: EnvInstance
    validation_bound: dict[str, float] | None = None

    def bound_of(self, episode: Episode) -> dict[str, float]:
        if self.instance.split != "validation" or self.instance.world.scenario.reuse:
            return episode.bound()
        if self.validation_bound is None:
            self.validation_bound = episode.bound()
        return self.validation_bound


def _random(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
    rng = np.random.default_rng((instance.seed, 1))
    return lambda: episode.step_at_random(rng)


def _metric(name: str, metrics: tuple[str, ...]) -> Measure:
    """A metric whose name a summary or its table has for something else is set apart there."""
    with_intervals = (RETURN, "gap", *metrics)
    taken = {f"{column}_{end}" for column in with_intervals for end in ("low", "high")}
    apart = f"{name} (metric)"
    if name in taken:
        return Measure(name, apart, axis=name, summary_column=apart)
    if name in _HEADINGS:
        return Measure(name, apart, axis=name)
    return Measure(name, name, axis=name)


class CustomProblem(Problem[EnvController]):
    name = "custom"
    scenario = CustomScenario
    learning = CustomLearning()
    schemes: ClassVar = {
        **{name: (about, {"algorithm": name, **_AGENT}) for name, about in _LEARNERS.items()},
        "random": ("Uniform over the allowed actions.", {"policy": "random"}),
    }
    policies = {"random": _random}  # noqa: RUF012
    case = EnvCase

    def world(self, scenario: CustomScenario, folders: Sequence[Path] = (Path(),)) -> EnvWorld:
        return try_env(scenario, folders)

    def measures(self, scenario: CustomScenario) -> Measures:
        main = Measure(RETURN, "return")
        metrics = tuple(_metric(name, scenario.metrics) for name in scenario.metrics)
        figures = {measure.name: measure for measure in (main, *metrics)}
        bound = Measure(BOUND, "the env's own bound")
        return Measures(main, _ABOUT, higher_is_better=True, others=metrics, bound=bound, figures=figures)

    def solve(
        self, cases: Sequence[EnvCase], controller: EnvController, allocation: str, tolerance: float
    ) -> Iterator[Outcome]:
        world = cases[0].instance.world
        with contextlib.ExitStack() as stack:
            reused = None
            if world.scenario.reuse:
                reused = stack.enter_context(contextlib.closing(world.open_to_reuse(cases[0].instance.split)))
            # One episode at a time: a network's last bits depend on the size of its batch, and a result must not.
            for case in cases:
                with case.instance.start(reused) as episode:
                    step = controller(episode, case.instance)
                    while not episode.ended:
                        step()
                    outcome = Outcome(episode.totals | case.bound_of(episode))
                yield outcome

    def own_controller(self, policy: Any) -> EnvController:
        return rule_controller(policy)

    def try_controller(self, controller: EnvController, instance: EnvInstance) -> None:
        with instance.start() as episode:
            controller(episode, instance)()

    def check_worlds(self, worlds: Sequence[EnvWorld], where: str) -> list[str]:
        warnings = [warning for world in worlds for warning in world.warnings]
        # A new process takes a second or more, so each env is tried with one set of arguments.
        for name, world in {world.scenario.env: world for world in worlds}.items():
            repeats = not any("does not repeat" in warning for warning in world.warnings)
            try:
                differs = world.maker.plugin is not None and repeats and differs_in_another_process(world)
            except InputError as error:
                raise InputError(f"{where}: scenario: env: {name}: {error}") from None
            if differs:
                warnings.append(f"{name}: {_DIFFERS}")
                warn(warnings[-1])
        return warnings


PROBLEM = CustomProblem()
