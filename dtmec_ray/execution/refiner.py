"""The refiner: it rolls a policy out on the test instances, and refines and audits each plan. It needs no Ray."""

import math
import time
from typing import Any

from dtmec_ray.core.policy import Policy
from dtmec_ray.core.problem import Case
from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError, StorageError, collected_warnings, describe
from dtmec_ray.learning.own.policies import only_actions_saved, recording_of
from dtmec_ray.migrations import STORED_ROUNDS
from dtmec_ray.runs.records import bounds_files
from dtmec_ray.runs.refine_job import BoundsJob, DetailsJob, Job, LevelJob, RefineJob, StoredPolicy
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.user_files import LaterReads
from dtmec_ray.studies.scoring import curve_point, details, held_out, outcomes, validation_means
from dtmec_ray.user_code.plugins import import_in_order


class Refiner:
    """Its process keeps the test instances and their costs between jobs."""

    def __init__(self, store: Store, reads: LaterReads, node: str) -> None:
        self._store = store
        self._reads = reads
        self._node = node

    def refine(self, job: Job) -> str:
        """Write the job's results. Returns what went wrong, or an empty string."""
        try:
            started_s = time.process_time()
            import_in_order(job.world.plugins)
            result = self._result(job)
            spent = {"busy_s": time.process_time() - started_s, "node": self._node}
            self._store.write_json(job.file, result | spent)
        except StorageError:
            raise  # The pool tries again.
        except Exception as error:
            return describe(error)
        return ""

    def _result(self, job: Job) -> dict[str, Any]:
        if isinstance(job, BoundsJob):
            return self._bounds(job)
        if isinstance(job, LevelJob):
            return self._level(job)
        policy = job.policy.fetch(self._store) if isinstance(job.policy, StoredPolicy) else job.policy
        with collected_warnings() as warnings:
            result = self._scores(job, policy) if isinstance(job, RefineJob) else self._details(job, policy)
        self._reads.save([*job.world.plugins, *policy.plugins])
        if warnings:
            result["warnings"] = warnings
        if isinstance(job.policy, StoredPolicy):
            result["policy_sha256"] = job.policy.sha256
        return result

    def _level(self, job: LevelJob) -> dict[str, Any]:
        cases = held_out(job.world, "validation", job.episodes)
        rows = [outcome.summary for outcome in outcomes(cases, job.policy, job.allocation, job.evaluation.tolerance)]
        measures = problem_of(job.world.scenario).measures(job.world.scenario)
        self._reads.save([*job.world.plugins, *job.policy.plugins])
        return {"point": curve_point(rows, measures.in_validation), "validation": validation_means(rows, measures)}

    def _bounds(self, job: BoundsJob) -> dict[str, Any]:
        case = problem_of(job.world.scenario).case
        return {"references": {n: case(job.world.draw("test", n), n).reference for n in job.episodes}}

    def _scores(self, job: RefineJob, policy: Policy) -> dict[str, Any]:
        if job.at_test_point and (learner := recording_of(policy)):
            raise InputError(only_actions_saved(learner))
        solved = outcomes(self._test_cases(job), policy, job.allocation, job.evaluation.tolerance)
        return {"rows": [outcome.row | {STORED_ROUNDS: outcome.rounds} for outcome in solved]}

    def _details(self, job: DetailsJob, policy: Policy) -> dict[str, Any]:
        cases = self._test_cases(job)
        played = cases if job.distributions else cases[:1]
        evaluation = job.evaluation
        found = vars(details(played, policy, job.allocation, evaluation.tolerance, job.distributions, evaluation.trace))
        return found | {"decision_s": math.nan} if recording_of(policy) else found

    def _test_cases(self, job: RefineJob | DetailsJob) -> list[Case]:
        def known() -> dict[int, Any]:
            names = bounds_files(job.world, job.evaluation.test_episodes)
            references: dict[str, Any] = {}
            for file in self._store.each(self._store.read_json, names):
                references |= file["references"] if file else {}
            return {int(number): reference for number, reference in references.items()}

        return held_out(job.world, "test", job.evaluation.test_episodes, known)
