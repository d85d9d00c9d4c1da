"""A user's env behind the shared interface."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.core.problem import Case, Outcome, Problem
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.scenario import BOUND, RETURN, CustomScenario
from dtmec_ray.problems.custom.training import CustomLearning, EnvController
from dtmec_ray.problems.custom.world import EnvInstance, EnvWorld, try_env
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.plugins import class_name, for_new_episode, guarded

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


class EnvCase(Case):
    """A learning curve meets each validation episode many times, and asks for its bound only once."""

    instance: EnvInstance
    validation_bound: dict[str, float] | None = None

    def bound_of(self, episode: Episode) -> dict[str, float]:
        if self.instance.split != "validation":
            return episode.bound()
        if self.validation_bound is None:
            self.validation_bound = episode.bound()
        return self.validation_bound


def _random(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
    rng = np.random.default_rng((instance.seed, 1))
    return lambda: episode.step_rows(episode.spaces.random_actions(episode.rows, rng))


def _rule_controller(policy: Any) -> EnvController:
    name = class_name(policy)
    if not callable(getattr(policy, "act", None)):
        raise InputError(f"{name} has no method act(self, observation, env)")

    def start(episode: Episode, instance: EnvInstance) -> Callable[[], Any]:
        # The rule's draws must not shift the env's, or schemes would not meet the same episodes.
        own_seed = int(np.random.default_rng((instance.seed, 2)).integers(2**31))
        generators = GlobalGenerators(own_seed, with_torch=instance.world.draws_from_torch)
        env = episode.env.unwrapped if instance.world.maker.is_registered else episode.env
        for number, space in enumerate(episode.env_spaces("action_space")):
            space.seed(own_seed + number)
        with generators:
            rule = for_new_episode(name, policy)

        def step() -> Any:
            seen = episode.observations if episode.parallel else next(iter(episode.observations.values()))
            with generators:
                action = guarded(f"{name}.act", rule.act, seen, env)
            return episode.step(action)

        return step

    return start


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
        # One episode at a time: a network's last bits depend on the size of its batch, and a result must not.
        for case in cases:
            episode = case.instance.start()
            step = controller(episode, case.instance)
            while not episode.ended:
                step()
            yield Outcome(episode.totals | case.bound_of(episode))
            episode.close()

    def own_controller(self, policy: Any) -> EnvController:
        return _rule_controller(policy)

    def try_controller(self, controller: EnvController, instance: EnvInstance) -> None:
        episode = instance.start()
        controller(episode, instance)()
        episode.close()


PROBLEM = CustomProblem()
