"""The refiner: it rolls a policy out on the test instances, and refines and audits each plan. It needs no Ray."""

import time
from typing import Any

from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import StorageError, collected_warnings, describe
from dtmec_ray.migrations import STORED_ROUNDS
from dtmec_ray.runs.refine_job import BoundsJob, Job, LevelJob, RefineJob, StoredPolicy
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.user_files import LaterReads
from dtmec_ray.studies.scoring import curve_point, held_out, outcomes
from dtmec_ray.studies.study import CURVE_EPISODES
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
        return self._scores(job)

    def _level(self, job: LevelJob) -> dict[str, Any]:
        cases = held_out(job.world, "validation", min(job.evaluation.validation_episodes, CURVE_EPISODES))
        rows = [outcome.summary for outcome in outcomes(cases, job.policy, job.allocation, job.evaluation.tolerance)]
        measures = problem_of(job.world.scenario).measures(job.world.scenario)
        return {"point": curve_point(rows, measures.in_validation)}

    def _bounds(self, job: BoundsJob) -> dict[str, Any]:
        case = problem_of(job.world.scenario).case
        return {"references": {n: case(job.world.draw("test", n), n).reference for n in job.episodes}}

    def _scores(self, job: RefineJob) -> dict[str, Any]:
        def known() -> dict[int, Any]:
            files = [file for file in self._store.each(self._store.read_json, job.needs) if file]
            references: dict[str, Any] = {}
            for file in files:
                references |= file.get("references", {})
            return {int(number): reference for number, reference in references.items()}

        policy = job.policy.fetch(self._store) if isinstance(job.policy, StoredPolicy) else job.policy
        cases = held_out(job.world, "test", job.evaluation.test_episodes, known)
        with collected_warnings() as warnings:
            solved = outcomes(cases, policy, job.allocation, job.evaluation.tolerance)
            result: dict[str, Any] = {"rows": [outcome.row | {STORED_ROUNDS: outcome.rounds} for outcome in solved]}
        self._reads.save([*job.world.plugins, *policy.plugins])
        if warnings:
            result["warnings"] = warnings
        if isinstance(job.policy, StoredPolicy):
            result["policy_sha256"] = job.policy.sha256
        return result
