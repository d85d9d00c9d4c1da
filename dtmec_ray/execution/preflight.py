"""Trying users' code and policies once, so that their faults show before Ray starts."""

from collections import defaultdict

from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError, collected_warnings, warn
from dtmec_ray.learning.own.trainer import LearnerConfig
from dtmec_ray.studies.jobs import Cell, TrialJob, Work
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.user_code.plugins import at_home_of


def preflight(work: Work) -> None:
    """Raise `InputError` for a scheme that could not even start."""
    by_problem = defaultdict(list)
    for world in work.worlds.values():
        by_problem[problem_of(world.scenario)].append(world)
    for problem, worlds in by_problem.items():
        work.warnings += problem.check_worlds(worlds, work.study.source.name)
    seen = set()
    for cell in work.cells:
        kind = (cell.part, cell.scheme, id(cell.world), _settings(cell))
        if kind not in seen:
            seen.add(kind)
            try:
                with at_home_of(cell.plugins), collected_warnings() as warnings:
                    _try(cell)
            except InputError as error:
                raise InputError(f"{work.study.source.name}: scheme {cell.scheme}: {error}") from None
            for warning in warnings:
                warn(warning)
            if cell.trial and isinstance(cell.trial.agent, LearnerConfig):  # Its trials would say the same again.
                work.warnings += warnings


def _settings(cell: Cell) -> str:
    if cell.trial:
        return repr((cell.trial.training, getattr(cell.trial.agent, "args", None)))
    return repr(getattr(cell.policy, "args", None))


def _try(cell: Cell) -> None:
    if isinstance(cell.policy, TrialJob):
        cell.policy.agent.check(cell.world, cell.policy.training)
    elif not isinstance(cell.policy, BuiltInRule):
        problem = problem_of(cell.world.scenario)
        problem.try_controller(cell.policy.controller(problem), cell.world.draw("test", 0))
