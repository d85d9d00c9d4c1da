"""What a run folder still lacks."""

from collections import defaultdict, deque
from collections.abc import Sequence
from statistics import fmean

from dtmec_ray.core.policy import Policy
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.records import (
    Checkpoint,
    TrialRecord,
    bounds_files,
    details_file,
    evaluation_file,
    level_file,
    validation_file,
)
from dtmec_ray.runs.refine_job import BoundsJob, DetailsJob, Job, LevelJob, RefineJob, StoredPolicy
from dtmec_ray.studies.estimate import episode_s, playing_s, refinement_s
from dtmec_ray.studies.jobs import Cell, TrialJob, Work, is_test_point
from dtmec_ray.studies.study import CURVE_EPISODES


class Backlog:
    """Unfinished trials, and refinements whose policy is ready. It also counts the progress made on them."""

    def __init__(self, work: Work, names: dict[str, str], inventory: Inventory) -> None:
        self._inventory = inventory
        self._made = set(inventory.files)  # Files that exist, or whose job is queued.
        self._cells: dict[str, dict[str, Cell]] = defaultdict(dict)
        self._test_cells: dict[str, dict[str, Cell]] = defaultdict(dict)  # For the selected checkpoint alone.
        self._measures = {names[key]: job.measures for key, job in work.trials.items()}
        self._seen: dict[str, str] = {}  # The checksum of the policy behind each evaluation file.
        self.trials: dict[str, TrialJob] = {}
        self.refinements: deque[Job] = deque()
        self.failures: dict[str, str] = {}
        self.faulty: set[str] = set()  # The failed trials whose code raised an error, as it would again.
        self.is_refused = False  # Whether a failure is due to the study's own keys.
        self.most_at_once: int | None = None  # The trials that fit into memory, where that is known.
        self.is_tuning = any(cell.setting is not None for cell in work.cells)
        self.notices: list[str] = []  # For the user, until they are shown.
        self.warned = set(work.warnings)
        self.episodes: dict[str, int] = {}
        self.closed: set[str] = set()
        self.refined = 0
        self.queued = 0
        self._step_s: dict[str, float] = {}  # By the kind of trial, as measured in the latest one.
        self.damaged: dict[str, int] = {}  # How many checkpoints of each such trial are sound.

        parts_with_curves = {cell.part for cell in work.cells if cell.trial}
        for cell in work.cells:
            if not isinstance(cell.policy, TrialJob):
                searched = cell.setting is not None or work.study.parts[cell.part].compares_settings
                self._queue_rule(cell, cell.policy, beside_curves=cell.part in parts_with_curves, searched=searched)
            elif is_test_point(cell.point):
                self._test_cells[names[cell.policy.key]][cell.key] = cell
            elif cell.setting is None:
                self._cells[names[cell.policy.key]][cell.key] = cell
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
            if not (record.finished and record.logged) or record.changed_columns(job.measures):
                unfinished[record.name] = job
                self.episodes[record.name] = record.episodes
        self.trained = {name for name in unfinished if records[name].finished}  # These are only scored or logged again.
        # The longest first, so that no core idles at the end while one long trial runs.
        self.trials = dict(sorted(unfinished.items(), key=lambda item: -_size(item[1])))
        self.hyperparameters = {names[key]: values for key, values in work.hyperparameters().items()}
        self._first_episodes = dict(self.episodes)
        self.to_come = {name: self._refinements_to_come(records[name]) for name in self.trials}
        self._refinement_s = sum(map(refinement_s, work.cells)) / max(1, len(work.cells))

    @property
    def expected_refinements(self) -> int:
        return self.queued + sum(self.to_come.values())

    def episodes_left(self, name: str) -> int:
        """Those that this attempt is still to train."""
        if name in self.closed or name in self.trained:
            return 0
        job = self.trials[name]
        return (job.pause_at or job.training.episodes) - self.episodes[name]

    def note_progress(self, record: TrialRecord, episodes: int) -> None:
        self.episodes[record.name] = episodes
        if episodes and record.busy_s:
            job = self.trials[record.name]
            self._step_s[job.kind] = record.busy_s / (episodes * job.world.steps)

    def core_seconds(self) -> tuple[float, float]:
        """The estimated cost of what this attempt has done, and of all that it has to do."""
        done_s = self.refined * self._refinement_s
        left_s = (self.expected_refinements - self.refined) * self._refinement_s
        usual_step_s = fmean(self._step_s.values()) if self._step_s else 0.0
        for name, job in self.trials.items():
            each_s = self._step_s.get(job.kind, usual_step_s) * job.world.steps or job.agent.episode_s(job.world)
            done_s += (self.episodes[name] - self._first_episodes[name]) * each_s
            left_s += self.episodes_left(name) * each_s
        return done_s, done_s + left_s

    def queue_refinements(self, record: TrialRecord) -> None:
        """Queue what the trial's checkpoints still need."""
        for checkpoint in record.checkpoints:
            for cell in self._cells[record.name].values():
                self._queue(cell, *_stored(cell, checkpoint))
        selected = record.selected
        if record.finished and selected and not record.changed_columns(self._measures[record.name]):
            for cell in self._cells[record.name].values():
                self._queue_details(cell, *_stored(cell, selected))
            for cell in self._test_cells[record.name].values():
                self._queue(cell, *_stored(cell, selected))
        if record.name in self.trials:
            self.to_come[record.name] = self._refinements_to_come(record)

    def close_trial(self, record: TrialRecord) -> None:
        self.queue_refinements(record)
        self.closed.add(record.name)
        self.to_come[record.name] = 0

    def _refinements_to_come(self, record: TrialRecord) -> int:
        stops = record.stops_left(self.trials[record.name].training.stops)
        at_test_points = 0 if record.finished else len(self._test_cells[record.name])
        return len(self._cells[record.name]) * len(stops) + at_test_points

    def _queue_rule(self, cell: Cell, policy: Policy, *, beside_curves: bool, searched: bool) -> None:
        label = f"{cell.scheme} {cell.point or ''}".strip()
        if is_test_point(cell.point):
            self._queue(cell, label, 0, policy)
            return
        episodes = cell.evaluation.validation_episodes
        needs = self._queue_level(cell, label, policy, validation_file(cell.key), episodes) if searched else []
        if cell.setting is not None:
            return
        # A rule that was tested before keeps its place in a figure by its distance from the bound, if there is one.
        placed_by_bound = cell.world.has_bound and self._inventory.has_evaluation(evaluation_file(cell.key, 0), "")
        if beside_curves and not placed_by_bound:
            needs += self._queue_level(cell, label, policy, level_file(cell.key), min(episodes, CURVE_EPISODES))
        self._queue(cell, label, 0, policy, needs)
        self._queue_details(cell, label, 0, policy)

    def _queue_level(self, cell: Cell, label: str, policy: Policy, file: str, episodes: int) -> list[str]:
        """Returns the file if it is still to be made."""
        if file in self._made and cell.setting is None:  # A tuning asks only for what it could not read.
            return []
        self._made.add(file)
        seconds = episodes * playing_s(cell)
        self.refinements.append(
            LevelJob(
                f"validation of {label}", file, cell.world, policy, cell.allocation, cell.evaluation, episodes, seconds
            )
        )
        return [file]

    def _queue(
        self, cell: Cell, label: str, episodes: int, policy: Policy | StoredPolicy, needs: Sequence[str] = ()
    ) -> None:
        file = evaluation_file(cell.key, episodes)
        if self._is_new(file, policy):
            job = RefineJob(
                label=f"refinement of {label}",
                file=file,
                world=cell.world,
                policy=policy,
                allocation=cell.allocation,
                evaluation=cell.evaluation,
                seconds=refinement_s(cell),
                needs=(*self._queue_bounds(cell), *needs),
                at_test_point=is_test_point(cell.point),
            )
            self.refinements.append(job)
            self.queued += 1

    def _queue_details(self, cell: Cell, label: str, episodes: int, policy: Policy | StoredPolicy) -> None:
        file = details_file(str(cell.details_key), episodes)
        if self._is_new(file, policy):
            job = DetailsJob(
                label=f"details of {label}",
                file=file,
                world=cell.world,
                policy=policy,
                allocation=cell.allocation,
                evaluation=cell.evaluation,
                seconds=refinement_s(cell) if cell.distributions else playing_s(cell),
                needs=(*self._queue_bounds(cell), evaluation_file(cell.key, episodes)),
                distributions=tuple(cell.distributions),
            )
            self.refinements.append(job)

    def _is_new(self, file: str, policy: Policy | StoredPolicy) -> bool:
        """Whether that policy's file is neither made nor queued. From now on it counts as queued."""
        sha256 = policy.sha256 if isinstance(policy, StoredPolicy) else ""
        is_new = self._seen.get(file) != sha256 and not self._inventory.has_evaluation(file, sha256)
        self._seen[file] = sha256
        return is_new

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


def _size(job: TrialJob) -> int:
    """A rough measure of a trial's work."""
    training = job.training
    return training.episodes * job.world.steps * training.batch_size * sum(training.hidden)


def _stored(cell: Cell, checkpoint: Checkpoint) -> tuple[str, int, StoredPolicy]:
    """A checkpoint's label, episodes and policy."""
    assert cell.trial
    test_point = f" at {cell.point}" if is_test_point(cell.point) else ""
    policy = StoredPolicy(checkpoint.policy, checkpoint.sha256, cell.trial.agent)
    return f"{checkpoint.policy} ({cell.allocation}){test_point}", checkpoint.episodes, policy
