"""The refiner actor: rolls a policy out on the test instances, refines and audits each plan."""

import importlib
import time
from typing import Any

import ray

from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import StorageError, describe
from dtmec_ray.execution.nodes import require_shared
from dtmec_ray.execution.ray_start import enter_worker
from dtmec_ray.migrations import STORED_ROUNDS
from dtmec_ray.runs.refine_job import BoundsJob, Job, LevelJob, RefineJob, StoredPolicy
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.scoring import curve_point, held_out, outcomes
from dtmec_ray.studies.study import CURVE_EPISODES


class Refiner:
    """Keeps the test instances and their costs between jobs."""

    def __init__(self, store: Store, run_id: str) -> None:
        enter_worker()
        self._store = store
        self._run_id = run_id
        self._checked = False

    def ready(self, for_trials: bool) -> None:
        """Returns once the actor has started, with the slow imports done that checkpoints will need."""
        if for_trials:
            importlib.import_module("dtmec_ray.learning.acting")
            importlib.import_module("cvxpy")

    def refine(self, job: Job) -> str:
        """Write the job's results. Returns what went wrong, or an empty string."""
        try:
            if not self._checked:
                require_shared(self._store, self._run_id)
                self._checked = True
            started_s = time.process_time()
            result = self._result(job)
            spent = {"busy_s": time.process_time() - started_s, "node": ray.util.get_node_ip_address()}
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
        rows = [
            outcome.row | {STORED_ROUNDS: outcome.rounds}
            for outcome in outcomes(cases, policy, job.allocation, job.evaluation.tolerance)
        ]
        return {"rows": rows} | ({"policy_sha256": job.policy.sha256} if isinstance(job.policy, StoredPolicy) else {})
