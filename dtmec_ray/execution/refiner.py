"""The refiner actor: rolls a policy out on the test instances, refines and audits each plan."""

import time

import ray

from dtmec_ray.execution.failures import describe
from dtmec_ray.execution.ray_start import enter_worker
from dtmec_ray.execution.shared_storage import require_shared
from dtmec_ray.runs.refine_job import RefineJob, StoredPolicy
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.scoring import held_out, solutions


class Refiner:
    """Keeps the test instances priced between jobs."""

    def __init__(self, store: Store, run_id: str) -> None:
        enter_worker()
        self._store, self._run_id = store, run_id

    def refine(self, job: RefineJob) -> str:
        """Write the job's results. Returns what went wrong, or an empty string."""
        try:
            require_shared(self._store, self._run_id)
            policy = job.policy.fetch(self._store) if isinstance(job.policy, StoredPolicy) else job.policy
            started_s = time.process_time()
            cases = held_out(job.world, "test", job.evaluation.test_episodes)
            rows = [
                solution.row | {"rounds_j": solution.rounds_j}
                for solution in solutions(cases, policy, job.allocation, job.evaluation.tolerance)
            ]
            result = {"rows": rows, "busy_s": time.process_time() - started_s, "node": ray.util.get_node_ip_address()}
            if isinstance(job.policy, StoredPolicy):
                result["policy_sha256"] = job.policy.sha256
            self._store.write_json(job.file, result)
        except Exception as error:
            return describe(error)
        return ""
