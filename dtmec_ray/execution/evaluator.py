"""The evaluator: it plays a policy on held-out instances, and refines and audits each plan. It needs no Ray."""

import time
from typing import Any

from dtmec_ray.core.problem import Case, Outcome
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy
from dtmec_ray.errors import Failure, StorageError, collected_warnings
from dtmec_ray.runs.pending_work import EvaluationJob, StoredPolicy
from dtmec_ray.runs.records import EVALUATIONS, save_evaluation
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Scoring
from dtmec_ray.studies.policies import details, held_out, outcomes, validation_means
from dtmec_ray.user_code.data_files import data_files, import_again
from dtmec_ray.user_code.plugins import import_in_order


def run_evaluation(job: EvaluationJob, store: Store, node: str) -> Failure | None:
    """Run the job, and store its result. The process caches the instances and their costs for the next job."""
    world = job.scoring.world
    try:
        started_s = time.process_time()
        policy = job.policy.fetch(store) if isinstance(job.policy, StoredPolicy) else job.policy
        plugins = [*world.plugins, *(policy.plugins if policy else ())]
        import_again(plugins, (world.fingerprint(job.scoring.split), job.policy_key))
        import_in_order(world.plugins)
        result = evaluated(job.scoring, policy, store) if policy else _bounds(job.scoring)
        spent = {"busy_s": time.process_time() - started_s, "node": node}
        save_evaluation(store, job.key, result | spent, data_files(plugins))
    except StorageError:
        raise  # The pool tries again.
    except Exception as error:
        return Failure.of(error)
    return None


def evaluated(scoring: Scoring, policy: Policy, store: Store) -> dict[str, Any]:
    """The content of an evaluation's file."""
    cases = _cases(scoring, store)
    with collected_warnings() as warnings:
        if scoring.trace is not None:
            played = cases if scoring.distributions else cases[:1]
            found = details(played, policy, scoring.allocation, scoring.tolerance, scoring.distributions, scoring.trace)
            return vars(found)
        solved = list(outcomes(cases, policy, scoring.allocation, scoring.tolerance))
    if scoring.split == "validation":
        return validation_result(scoring, solved)
    return {"rows": [each.row for each in solved], "rounds": [each.rounds for each in solved], "warnings": warnings}


def validation_result(scoring: Scoring, solved: list[Outcome]) -> dict[str, Any]:
    return {"means": validation_means([outcome.summary for outcome in solved], scoring.measures)}


def _bounds(scoring: Scoring) -> dict[str, Any]:
    case = problem_of(scoring.world.scenario).case
    return {"references": {n: case(scoring.world.draw("test", n), n).reference for n in scoring.episodes}}


def _cases(scoring: Scoring, store: Store) -> list[Case]:
    def known() -> dict[int, Any]:
        references: dict[str, Any] = {}
        for result in store.each(store.read_json, [f"{EVALUATIONS}/{span.key}.json" for span in scoring.bounds]):
            references |= result["references"] if result else {}
        return {int(number): reference for number, reference in references.items()}

    return held_out(scoring.world, scoring.split, len(scoring.episodes), known)
