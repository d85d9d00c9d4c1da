"""What a run folder still lacks."""

from collections import defaultdict, deque
from collections.abc import Sequence

from dtmec_ray.core.policy import Policy
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.records import TrialRecord, bounds_files, evaluation_file, level_file
from dtmec_ray.runs.refine_job import BoundsJob, Job, LevelJob, RefineJob, StoredPolicy
from dtmec_ray.studies.estimate import episode_s, refinement_s, training_s
from dtmec_ray.studies.jobs import Cell, TrialJob, Work
from dtmec_ray.studies.study import CURVE_EPISODES


class Backlog:
    """Unfinished trials, and refinements whose policy is ready. It also counts the progress made on them."""

    def __init__(self, work: Work, names: dict[str, str], inventory: Inventory) -> None:
        self._inventory = inventory
        self._made = set(inventory.files)  # Files that exist, or whose job is queued.
        self._cells: dict[str, dict[str, Cell]] = defaultdict(dict)
        self._seen: dict[str, str] = {}  # The checksum of the policy behind each evaluation file.
        self.trials: dict[str, TrialJob] = {}
        self.refinements: deque[Job] = deque()
        self.failures: dict[str, str] = {}
        self.notices: list[str] = []  # For the user, until they are shown.
        self.warned = set(work.warnings)
        self.episodes: dict[str, int] = {}
        self.closed: set[str] = set()
        self.refined = self.queued = 0
        self.damaged: dict[str, int] = {}  # How many checkpoints of each such trial are sound.

        parts_with_curves = {cell.part for cell in work.cells if cell.trial}
        for cell in work.cells:
            if isinstance(cell.policy, TrialJob):
                self._cells[names[cell.policy.key]][cell.key] = cell
            else:
                self._queue_rule(cell, cell.policy, beside_curves=cell.part in parts_with_curves)
        unfinished = {}
        records = inventory.records(names.values())
        digests = inventory.policy_digests(
            {
                checkpoint.policy: job.agent.policy_files
                for key, job in work.trials.items()
                for checkpoint in records[names[key]].checkpoints
            }
        )
        for key, job in work.trials.items():
            record = records[names[key]]
            self._drop_damaged(record, digests)
            self.queue_refinements(record)
            if not (record.finished and record.logged):
                unfinished[record.name], self.episodes[record.name] = job, record.episodes
        # The longest first, so that no core idles at the end while one long trial runs.
        self.trials = dict(sorted(unfinished.items(), key=lambda item: -training_s(item[1])))
        self.hyperparameters = {names[key]: values for key, values in work.hyperparameters().items()}
        self._first_episodes = dict(self.episodes)
        self._to_come = {name: self._refinements_to_come(records[name]) for name in self.trials}
        self._episode_s = {name: training_s(job) / max(1, job.training.episodes) for name, job in self.trials.items()}
        self._refinement_s = sum(map(refinement_s, work.cells)) / len(work.cells)

    @property
    def expected_refinements(self) -> int:
        return self.queued + sum(self._to_come.values())

    def core_seconds(self) -> tuple[float, float]:
        """The estimated cost of what this attempt has done, and of all that it has to do."""
        done_s, total_s = self.refined * self._refinement_s, self.expected_refinements * self._refinement_s
        for name, job in self.trials.items():
            end = self.episodes[name] if name in self.closed else job.training.episodes
            done_s += (self.episodes[name] - self._first_episodes[name]) * self._episode_s[name]
            total_s += (end - self._first_episodes[name]) * self._episode_s[name]
        return done_s, total_s

    def queue_refinements(self, record: TrialRecord) -> None:
        """Queue what the trial's checkpoints still need."""
        for checkpoint in record.checkpoints:
            for cell in self._cells[record.name].values():
                assert cell.trial
                policy = StoredPolicy(checkpoint.policy, checkpoint.sha256, cell.trial.agent)
                self._queue(cell, f"{checkpoint.policy} ({cell.allocation})", checkpoint.episodes, policy)
        if record.name in self.trials:
            self._to_come[record.name] = self._refinements_to_come(record)

    def close_trial(self, record: TrialRecord) -> None:
        self.closed.add(record.name)
        self._to_come[record.name] = 0

    def _refinements_to_come(self, record: TrialRecord) -> int:
        return len(self._cells[record.name]) * len(record.stops_left(self.trials[record.name].training.stops))

    def _queue_rule(self, cell: Cell, policy: Policy, *, beside_curves: bool) -> None:
        label = f"{cell.scheme} {cell.point or ''}".strip()
        file = level_file(cell.key)
        # A rule that was tested before keeps its place in a figure by its distance from the bound, if there is one.
        placed_by_bound = cell.world.has_bound and self._inventory.has_evaluation(evaluation_file(cell.key, 0), "")
        needs = []
        if beside_curves and not placed_by_bound and file not in self._made:
            self._made.add(file)
            seconds = min(cell.evaluation.validation_episodes, CURVE_EPISODES) * episode_s(cell.world)
            self.refinements.append(
                LevelJob(f"validation of {label}", file, cell.world, policy, cell.allocation, cell.evaluation, seconds)
            )
            needs.append(file)
        self._queue(cell, label, 0, policy, needs)

    def _queue(
        self, cell: Cell, label: str, episodes: int, policy: Policy | StoredPolicy, needs: Sequence[str] = ()
    ) -> None:
        file = evaluation_file(cell.key, episodes)
        sha256 = policy.sha256 if isinstance(policy, StoredPolicy) else ""
        if self._seen.get(file) != sha256 and not self._inventory.has_evaluation(file, sha256):
            job = RefineJob(
                label=f"refinement of {label}",
                file=file,
                world=cell.world,
                policy=policy,
                allocation=cell.allocation,
                evaluation=cell.evaluation,
                seconds=refinement_s(cell),
                needs=(*self._queue_bounds(cell), *needs),
            )
            self.refinements.append(job)
            self.queued += 1
        self._seen[file] = sha256

    def _queue_bounds(self, cell: Cell) -> list[str]:
        """Returns the files that hold the bounds of the cell's test episodes."""
        spans = bounds_files(cell.world, cell.evaluation.test_episodes)
        for file, span in spans.items():
            if file not in self._made:
                self._made.add(file)
                label = f"bounds of test episodes {span.start} to {span.stop - 1}"
                self.refinements.append(BoundsJob(label, file, cell.world, span, len(span) * episode_s(cell.world)))
        return list(spans)

    def _drop_damaged(self, record: TrialRecord, digests: dict[str, str]) -> None:
        """Forget the checkpoints from the first whose policy is lost, so that they are trained again."""
        for index, checkpoint in enumerate(record.checkpoints):
            if digests.get(checkpoint.policy) != checkpoint.sha256:
                record.rewind(index)
                self.damaged[record.name] = index
                return
