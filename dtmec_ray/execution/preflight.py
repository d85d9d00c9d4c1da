"""Trying users' code and policies once, so that their faults show before Ray starts."""

from collections import defaultdict

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError, collected_warnings, warn
from dtmec_ray.learning.own.trainer import LearnerConfig
from dtmec_ray.studies.jobs import TEST, Cell, TrialJob, Work, is_test_point
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.user_code.plugins import at_home_of


def preflight(work: Work) -> None:
    """Raise `InputError` for a scheme that could not even start."""
    by_problem = defaultdict(list)
    for world in work.worlds.values():
        by_problem[problem_of(world.scenario)].append(world)
    for problem, worlds in by_problem.items():
        work.warnings += problem.check_worlds(worlds, work.study.source.name)
    _check_traces(work)
    split: Split = "validation" if work.tunings else "test"  # Tuning comes first, and sees no test episode.
    seen = set()
    for cell in (*work.cells, *work.tuning_cells):
        kind = (cell.part, cell.scheme, id(cell.world), _settings(cell))
        if kind not in seen:
            seen.add(kind)
            try:
                with at_home_of(cell.plugins), collected_warnings() as warnings:
                    _try(cell, split)
            except InputError as error:
                at = "".join(f", at {key}={value}" for key, value in cell.point.items() if key.startswith(TEST))
                raise InputError(f"{work.study.source.name}: scheme {cell.scheme}{at}: {error}") from None
            for warning in warnings:
                warn(warning)
            if cell.trial and isinstance(cell.trial.agent, LearnerConfig):  # Its trials would say the same again.
                work.warnings += warnings


def _check_traces(work: Work) -> None:
    for cell in {cell.part: cell for cell in reversed(work.cells)}.values():
        try:
            if cell.evaluation.trace:
                problem_of(cell.world.scenario).check_trace(cell.world, cell.evaluation.trace)
        except InputError as error:
            raise InputError(f"{work.study.source.name}: evaluation.trace: {error}") from None


def _settings(cell: Cell) -> str:
    if trial := cell.trial:
        return repr((id(trial.world), is_test_point(cell.point), trial.training, getattr(trial.agent, "args", None)))
    return repr(getattr(cell.policy, "args", None))


def _try(cell: Cell, split: Split) -> None:
    policy = cell.policy
    if isinstance(policy, TrialJob):
        if not is_test_point(cell.point):
            policy.agent.check(cell.world, policy.training)
            return
        policy = policy.agent.untrained_policy(policy.world, policy.training)
    if not isinstance(policy, BuiltInRule) or policy.args is not None:
        problem = problem_of(cell.world.scenario)
        problem.try_controller(policy.controller(problem), cell.world.draw(split, 0))
