"""A user's env behind the shared interface."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from dtmec_ray.config.units import spelled_out
from dtmec_ray.core.measures import USES_SIMULATOR, Measure, Measures
from dtmec_ray.core.problem import Case, Details, Outcome, Problem, RuleArgs
from dtmec_ray.core.world import Split, TestSet
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.baselines import (
    ConstantArgs,
    ConstantRule,
    GreedyArgs,
    SearchArgs,
    SearchRule,
    random_rule,
)
from dtmec_ray.problems.custom.checks import require_traceable, try_env
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.histories import checked_test_set, differs_in_another_process
from dtmec_ray.problems.custom.metric_totals import measured
from dtmec_ray.problems.custom.optimisers import best_by_coordinates, genetic, particle_swarm
from dtmec_ray.problems.custom.own_rules import OnOneEnv, rule_controller
from dtmec_ray.problems.custom.scenario import BOUND, RETURN, CustomScenario, Metric
from dtmec_ray.problems.custom.training import CustomLearning
from dtmec_ray.problems.custom.world import EnvController, EnvInstance, EnvWorld

_LEARNERS = {
    "ddqn": "Double-DQN, for discrete actions.",
    "dqn": "DQN, for discrete actions.",
    "ppo": "PPO, for any actions.",
    "sac": "Soft actor-critic, for continuous actions.",
    "td3": "TD3, for continuous or mixed actions.",
    "ddpg": "DDPG, for continuous or mixed actions.",
    "mappo": "PPO for several agents, with a centralised critic.",
    "maddpg": "DDPG for several agents, with a centralised critic.",
    "matd3": "TD3 for several agents, with centralised critics.",
}
_BASELINES: dict[str, tuple[str, type[RuleArgs]]] = {
    "constant": ("The same action at every step.", ConstantArgs),
    "greedy": ("The action with the best reward in this step, found on copies of the env.", GreedyArgs),
    "pso": ("Particle swarm optimisation at each step, on copies of the env.", SearchArgs),
    "ga": ("A genetic algorithm at each step, on copies of the env.", SearchArgs),
}
_OPTIMISERS = {"greedy": best_by_coordinates, "pso": particle_swarm, "ga": genetic}
_BOUND_TOLERANCE = 1e-5  # An env may compute in single precision.
_AGENT = {"network": "mlp", "observation": "own", "actions": "own"}
# Headings of the summary table, which a metric's name could collide with.
_HEADINGS = ("return", "gap to bound", "max_steps", "env", "args")
_ABOUT = (
    "The return is the sum of an episode's rewards, {}. Where a gap is given, it is to the env's own "
    "return_bound(). That bound is the user's own; dtmec has checked only that no result exceeds it."
)
_OVER_AGENTS = {
    "sum": "over all its agents",
    "mean": "as the mean over its agents",
    "max": "for the agent with the highest",
    "min": "for the agent with the lowest",
}
_DIFFERS = (
    "another process gave another episode for the same seed. So a policy could train on one map and be tested on "
    "another. Usual causes are a seed from the clock or the process id, hash() of a string, "
    "and a loop over a set of strings"
)


class EnvCase(Case):
    """An instance that caches its bound, since a learning curve plays each validation episode many times."""

    instance: EnvInstance
    validation_bound: dict[str, float] | None = None

    def bound_of(self, episode: Episode) -> dict[str, float]:
        if self.instance.split != "validation" or self.instance.world.scenario.reuse:
            return episode.bound()
        if self.validation_bound is None:
            self.validation_bound = episode.bound()
        return self.validation_bound


def _metric(name: str, metrics: Mapping[str, Metric]) -> Measure:
    """A metric as a `Measure`. If the summary already uses its name, it gets the suffix "(metric)" there."""
    words, unit = spelled_out(name)
    if sum(spelled_out(other) == (words, unit) for other in metrics) > 1:
        words = name
        unit = ""
    metric = metrics[name]
    is_sum = metric.reductions[0] == "sum" and not metric.ratio
    measure = Measure(name, words, unit, better=metric.better, is_sum=is_sum, cdf=metric.cdf)
    with_intervals = (RETURN, "gap", *metrics)
    taken = {f"{column}_{end}" for column in with_intervals for end in ("low", "high")}
    apart = f"{name} (metric)"
    if name in taken:
        return replace(measure, name=apart, axis=measure.label, summary_column=apart)
    if measure.heading in _HEADINGS:
        return replace(measure, name=apart, axis=measure.label)
    return measure


def _played(
    cases: Sequence[EnvCase], controller: EnvController, traced: Sequence[str] = ()
) -> Iterator[tuple[Episode, Outcome]]:
    """Play the episodes, and yield each when it has ended. Only the first is traced."""
    world = cases[0].instance.world
    with contextlib.ExitStack() as stack:
        reused = None
        if world.scenario.reuse:
            reused = stack.enter_context(contextlib.closing(world.open_to_reuse(cases[0].instance.split)))
        elif isinstance(controller, OnOneEnv):
            opened = world.maker.open(cases[0].instance.split, with_torch=world.draws_from_torch)
            reused = stack.enter_context(contextlib.closing(opened))
        # One episode at a time: a network's last bits depend on the size of its batch, and a result must not.
        for case in cases:
            with case.instance.start(reused, traced if case is cases[0] else ()) as episode:
                step = controller(episode, case.instance)
                while not episode.ended:
                    step()
                summary = episode.metrics.summary() | case.bound_of(episode)
            _require_within_bound(summary, case)
            details: dict[str, float] = {USES_SIMULATOR: 1} if episode.used_simulator else {}
            yield episode, Outcome(summary, details, totals=episode.metrics.totals)


def _require_within_bound(summary: Mapping[str, float], case: EnvCase) -> None:
    bound = summary.get(BOUND, math.inf)
    if summary[RETURN] > bound + _BOUND_TOLERANCE * max(1.0, abs(bound)):
        raise InputError(
            f"the return of {case.instance.split} episode {case.seed} is {summary[RETURN]:.7g}, above the env's own "
            f"{BOUND}() of {bound:.7g}; so that is no bound, or the policy breaks a rule that the env does not enforce"
        )


class CustomProblem(Problem[EnvController]):
    name = "custom"
    scenario = CustomScenario
    learning = CustomLearning()
    schemes: ClassVar = {
        **{name: (about, {"algorithm": name, **_AGENT}) for name, about in _LEARNERS.items()},
        "random": ("Uniformly random allowed actions.", {"policy": "random"}),
        **{name: (about, {"policy": name, "args": args().model_dump()}) for name, (about, args) in _BASELINES.items()},
    }
    policies = {"random": random_rule}  # noqa: RUF012
    rule_args: ClassVar = {name: args for name, (_, args) in _BASELINES.items()}
    rules_on_copies = tuple(_OPTIMISERS)
    case = EnvCase

    def world(self, scenario: CustomScenario, folders: Sequence[Path] = (Path(),)) -> EnvWorld:
        return try_env(scenario, folders)

    def measures(self, scenario: CustomScenario) -> Measures:
        main = Measure(RETURN, "return")
        info_metrics = scenario.info_metrics
        metrics = tuple(_metric(name, info_metrics) for name in info_metrics)
        definitions = {}
        for name, metric in ({RETURN: scenario.of_return} | info_metrics).items():
            definitions[name] = json.dumps(metric.definition) if metric.definition else ""
        figures = {main.name: main}
        for measure in metrics:
            figures[f"{measure.column} (metric)" if measure.column in figures else measure.column] = measure
        return Measures(
            main,
            _ABOUT.format(_OVER_AGENTS[scenario.of_return.reductions[1]]),
            higher_is_better=True,
            others=metrics,
            definitions=definitions,
            bound=Measure(BOUND, "the env's own bound"),
            figures=figures,
        )

    def solve(
        self, cases: Sequence[EnvCase], controller: EnvController, allocation: str, tolerance: float
    ) -> Iterator[Outcome]:
        for _, outcome in _played(cases, controller):
            yield outcome

    def details(
        self,
        cases: Sequence[EnvCase],
        controller: EnvController,
        allocation: str,
        tolerance: float,
        distributions: Sequence[str],
        trace: Sequence[str],
    ) -> Details:
        """One decision is the actions of all agents in one step."""
        values: dict[str, list[list[float]]] = {name: [] for name in distributions}
        rows = []
        deciding_s = 0.0
        steps = 0
        for episode, _ in _played(cases, controller, trace):
            for name in distributions:
                values[name].append(episode.metrics.single_values(name))
            rows += episode.metrics.trace
            deciding_s += episode.deciding_s
            steps += episode.steps
        return Details(deciding_s / steps, values, rows)

    def measured(self, scenario: CustomScenario, totals: Any) -> dict[str, float] | None:
        return None if set(totals["left_out"]) & set(scenario.info_keys) else measured(scenario, totals)

    def check_trace(self, world: EnvWorld, keys: Sequence[str]) -> None:
        require_traceable(world, keys)

    def with_env_args(self, keys: dict[str, Any], env_args: Mapping[str, Any]) -> dict[str, Any]:
        split_args = {}
        for split, args in keys["split_args"].items():
            split_args[split] = {name: value for name, value in args.items() if name not in env_args}
        return keys | {"args": keys["args"] | dict(env_args), "split_args": split_args}

    def with_train_args(self, keys: dict[str, Any], train_args: Mapping[str, Any]) -> dict[str, Any]:
        split_args = keys["split_args"]
        return keys | {"split_args": split_args | {"train": split_args.get("train", {}) | dict(train_args)}}

    def rule_with_args(self, name: str, args: Any) -> EnvController:
        return ConstantRule(args.action) if name == "constant" else SearchRule(_OPTIMISERS[name], **dict(args))

    def own_controller(self, policy: Any) -> EnvController:
        return rule_controller(policy)

    def try_controller(self, controller: EnvController, instance: EnvInstance) -> None:
        with instance.start() as episode:
            controller(episode, instance)()

    def check_worlds(self, worlds: Sequence[EnvWorld], where: str) -> None:
        # A new process takes a second or more, so each env is tried with one set of arguments.
        for name, world in {world.scenario.env: world for world in worlds}.items():
            try:
                if world.maker.plugin is not None and world.repeats and differs_in_another_process(world):
                    raise InputError(_DIFFERS)
            except InputError as error:
                raise InputError(f"{where}: scenario: env: {name}: {error}") from None

    def check_episodes(self, world: EnvWorld, counts: Mapping[Split, int]) -> TestSet:
        return checked_test_set(world, counts)


PROBLEM = CustomProblem()
