"""The Tune trial: trains, validates and checkpoints into the run folder, and resumes from it."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import ray
from ray import tune

from dtmec_ray.execution.failures import describe
from dtmec_ray.execution.ray_start import enter_worker
from dtmec_ray.execution.shared_storage import require_shared
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.runs.records import Checkpoint, TrialRecord, policy_digest
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import TrialJob
from dtmec_ray.studies.scoring import held_out, solutions

if TYPE_CHECKING:
    from dtmec_ray.learning.trainer import Trainer

# Two, so that a damaged last checkpoint costs one interval and not the whole trial.
_KEPT_ARCHIVES = 2
# A step lasts at least this long unless a checkpoint is due, to spare Tune a flood of results.
_MIN_STEP_S = 2.0
# The curve's cost must not grow with the episodes on which checkpoints are chosen.
_CURVE_EPISODES = 10


@dataclass(frozen=True)
class Assignment:
    """What all trials of one attempt share. The jobs stay in the object store until a trial needs its own."""

    store: Store
    run_id: str
    jobs: dict[str, Any]


class Trial(tune.Trainable):
    """Tune restarts a trial whose process died; an error in its code would only repeat, so that ends it."""

    def setup(self, config: dict[str, Any], assignment: Assignment | None = None) -> None:
        enter_worker()
        if assignment is not None:
            self._assignment = assignment
        self._trainer: Trainer | None = None
        self._record = TrialRecord(config["trial"])

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        if self._trainer is not None:
            self._trainer.close()

    def step(self) -> dict[str, Any]:
        try:
            return self._advance(self._trainer or self._resume())
        except Exception as error:
            return {"done": True, "failure": describe(error)}

    def _resume(self) -> "Trainer":
        from dtmec_ray.learning.trainer import Trainer

        store, name = self._assignment.store, self._record.name
        require_shared(store, self._assignment.run_id)
        job: TrialJob = ray.get(self._assignment.jobs[name])
        self._job, self._record = job, TrialRecord.load(store, name)
        record = self._record
        record.status, record.error = "unfinished", ""
        record.nodes = sorted({*record.nodes, ray.util.get_node_ip_address()})
        while True:
            self._trainer = trainer = Trainer(job.world, job.agent, job.training, job.seed)
            # Training is deterministic, so going back to an older checkpoint gives the same policies again.
            while record.episodes and not store.exists(record.archive(record.episodes)):
                record.checkpoints.pop()
            if not record.episodes:
                break
            try:
                trainer.restore(store.read(record.archive(record.episodes)) or b"")
                break
            except Exception as error:
                print(f"{name}: the checkpoint after {record.episodes} episodes is unusable: {describe(error)}")
                record.checkpoints.pop()
                trainer.close()
        record.curve = [p for p in record.curve if record.checkpoints and p["train_episodes"] <= record.episodes]
        return trainer

    def _advance(self, trainer: "Trainer") -> dict[str, Any]:
        record, stops = self._record, self._job.training.stops
        result: dict[str, Any] = {}
        if len(record.checkpoints) < len(stops):
            stop, until_s = stops[len(record.checkpoints)], time.monotonic() + _MIN_STEP_S
            with self._counted():
                while trainer.episodes < stop and time.monotonic() < until_s:
                    result = trainer.advance()
                    if trainer.episodes < stop:
                        rows = self._validate(trainer.policy({}), _CURVE_EPISODES)
                        self._add_point(trainer.episodes, result, rows)
            if trainer.episodes >= stop:
                result |= self._checkpoint(trainer, stop, result, last=stop == stops[-1])
        done = len(record.checkpoints) == len(stops)
        if done:
            record.status = "done"
            record.save(self._assignment.store)
            record.prune(self._assignment.store, 1)
        return result | {
            "done": done,
            "train_episodes": min(trainer.episodes, stops[-1]),
            "timesteps_total": trainer.env_steps,
        }

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        """Add to the CPU time that went to training and scoring, as against start-up and saving."""
        started_s = time.process_time()
        yield
        self._record.busy_s += time.process_time() - started_s

    def _validate(self, policy: PolicyFiles, episodes: int | None = None) -> list[dict[str, float]]:
        job = self._job
        cases = held_out(job.world, "validation", job.evaluation.validation_episodes)[:episodes]
        solved = solutions(cases, policy, job.agent.allocation, job.evaluation.tolerance)
        return [solution.summary for solution in solved]

    def _add_point(self, episodes: int, trained: dict[str, float], rows: list[dict[str, float]]) -> None:
        means = {
            f"validation_{key}": float(np.mean([row[key] for row in rows[:_CURVE_EPISODES]]))
            for key in ("objective_j", "misses", "lower_bound_j")
        }
        self._record.curve.append({"train_episodes": episodes} | trained | means)

    def _checkpoint(
        self, trainer: "Trainer", episodes: int, trained: dict[str, float], *, last: bool
    ) -> dict[str, float]:
        """Save the policy, then the archive, then the record that names them."""
        job, record, store = self._job, self._record, self._assignment.store
        origin = {"seed": job.seed, "train_episodes": episodes, "training": job.training.model_dump(mode="json")}
        policy = trainer.policy(origin)
        with self._counted():
            rows = self._validate(policy)
        self._add_point(episodes, trained, rows)
        validation = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
        validation["gap"] = validation["objective_j"] / max(validation["lower_bound_j"], 1e-300) - 1

        folder = f"policies/{record.name}_ep{episodes}"
        for name, content in policy.contents().items():
            store.write(f"{folder}/{name}", content)
        if episodes:
            store.write(record.archive(episodes), trainer.checkpoint(with_replay=not last))
        record.checkpoints.append(Checkpoint(episodes, folder, policy_digest(policy.contents().values()), validation))
        record.save(store)
        record.prune(store, _KEPT_ARCHIVES)
        return validation
