"""Trying users' code and policies once, so that their faults show before Ray starts."""

import logging

from dtmec_ray.allocation.pricing import price_options
from dtmec_ray.envs.shape import Shape
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin
from dtmec_ray.planning.episodes import Episodes
from dtmec_ray.studies.jobs import Cell, TrialJob, Work
from dtmec_ray.studies.scoring import decider_for


def preflight(work: Work) -> None:
    """Raise `InputError` for a scheme that could not even start."""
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
    job = cell.decider
    if isinstance(job, str):
        return
    if not isinstance(job, TrialJob):
        controller = decider_for(job)
        if callable(controller):
            controller(Episodes([price_options(cell.world.draw("test", 0), "fixed")]), [0])
        return
    agent = job.agent
    if isinstance(agent.network, Plugin):
        from dtmec_ray.learning.networks import MaskedQ

        MaskedQ(
            agent.network, Shape.of(cell.world.draw("train", 0), agent.observation, agent.actions), job.training.hidden
        )
    if agent.algorithm not in ("ddqn", "dqn") or job.training.rllib:
        from dtmec_ray.learning.rllib_config import algorithm_config

        logging.disable(logging.WARNING)  # The trials repeat RLlib's notices, into the run's log.
        try:
            algorithm_config(job.world, agent, job.training, job.seed).validate()
        except InputError:
            raise
        except (ValueError, TypeError, AssertionError) as error:
            raise InputError(f"RLlib refuses these settings: {error}") from error
        finally:
            logging.disable(logging.NOTSET)
