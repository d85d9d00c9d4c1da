"""Trying users' code and policies once, so that their faults show before Ray starts."""

from collections import defaultdict

from dtmec_ray.errors import InputError
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.studies.jobs import Cell, TrialJob, Work
from dtmec_ray.studies.scoring import controller_for
from dtmec_ray.studies.survey import warn_if_pointless


def preflight(work: Work) -> None:
    """Raise `InputError` for a scheme that could not even start."""
    # A sweep may well pass through values at which nobody offloads; a map on which nobody ever does is a mistake.
    maps = defaultdict(list)
    for world in work.worlds.values():
        maps[world.area_xy.tobytes(), world.device_xy.tobytes(), world.hover_xy.tobytes()].append(world.draw("test", 0))
    for instances in maps.values():
        warn_if_pointless(instances, work.study.source.name)
    seen = set()
    for cell in work.cells:
        kind = (cell.part, cell.scheme, id(cell.world), repr(cell.trial and cell.trial.training.rllib))
        if kind not in seen:
            seen.add(kind)
            try:
                _try(cell)
            except InputError as error:
                raise InputError(f"{work.study.source.name}: scheme {cell.scheme}: {error}") from None


def _try(cell: Cell) -> None:
    job = cell.policy
    if isinstance(job, str):
        return
    if not isinstance(job, TrialJob):
        problem = problem_of(cell.world.scenario)
        problem.rehearse(controller_for(problem, job), cell.world.draw("test", 0))
        return
    agent = job.agent
    usual = (
        agent.algorithm in ("ddqn", "dqn")
        and agent.network in ("mlp", "twin")
        and agent.observation in ("paper", "twin")
        and agent.actions in ("paper", "full")
    )
    if not usual or job.training.rllib or job.world.scenario.vary:
        from dtmec_ray.learning.rllib_config import rehearse

        rehearse(job.world, agent, job.training)
