"""The pending work of a run: the trials and evaluations that its folder still lacks."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from statistics import fmean

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy, TrainerConfig
from dtmec_ray.errors import Failure, RunError
from dtmec_ray.runs.inventory import Evaluated, Inventory
from dtmec_ray.runs.manifest import CellRecord
from dtmec_ray.runs.records import Checkpoint, TrialRecord, evaluation_key, has_measures, measure_again, stops_left
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Cell, Scoring, TrialJob, is_test_point
from dtmec_ray.studies.policies import BuiltInRule

_PROCESS_BYTES = 550e6  # A process that has imported torch and RLlib.


@dataclass(frozen=True)
class StoredPolicy:
    """A checkpoint's policy, which the evaluator fetches from the run folder."""

    folder: str
    agent: TrainerConfig

    def fetch(self, store: Store) -> Policy:
        contents = {}
        for name in self.agent.policy_files:
            content = store.read(f"{self.folder}/{name}")
            if content is None:
                raise RunError(f"{self.folder} is missing")
            contents[name] = content
        return self.agent.load_policy(contents)


@dataclass(frozen=True, eq=False)
class EvaluationJob:
    """The evaluation of one policy on some episodes. Without a policy, it computes their bounds."""

    key: str
    label: str
    scoring: Scoring
    policy: Policy | StoredPolicy | None
    seconds: float  # The estimated time.
    policy_key: str = ""  # The hash of its rule or its trial.
    needs: tuple[str, ...] = ()  # The hashes of the jobs that run first.


@dataclass(frozen=True, eq=False)
class TrialTask:
    """The remaining work of a trial."""

    job: TrialJob
    folder: str
    first_stop: int  # The checkpoint with which its work begins.
    is_repair: bool  # Whether the record lists that checkpoint, but it is damaged and must be made again.
    episodes: int  # The episodes that are done.
    scorings: list[Scoring]  # If its policy cannot be saved, the trial runs these evaluations itself.


@dataclass
class Failures:
    """The failures in one run of the command. Failed work is not retried until the next run."""

    causes: dict[str, str] = field(default_factory=dict)  # By the hash of a trial or an evaluation.
    in_code: dict[str, str] = field(default_factory=dict)  # The errors that a retry would repeat.
    is_refused: bool = False  # Whether one is due to the study's own keys.

    def add(self, key: str, label: str, failure: Failure) -> None:
        self.causes[key] = f"{label}: {failure.cause}"
        self.is_refused |= failure.is_refused
        if failure.is_in_code:
            self.in_code[key] = failure.cause


class PendingWork:
    """The unfinished trials, and the evaluations whose policy is ready. It also tracks their progress."""

    def __init__(self, cells: Iterable[Cell], inventory: Inventory, failures: Failures) -> None:
        self.failures = failures
        self.trials: dict[str, TrialTask] = {}  # By name.
        self.evaluations: deque[EvaluationJob] = deque()
        self.lacking: dict[Cell, set[str]] = defaultdict(set)  # The hashes of each cell's work, failed or not.
        self.kept: set[str] = set()  # The hashes of the evaluations that exist.
        self.most_at_once: int | None = None  # The trials that fit into memory, where that is known.
        self.notices: list[str] = []  # Messages for the user that have not been shown yet.
        self.closed: set[str] = set()
        self.evaluated = 0
        self._inventory = inventory
        self._queued: dict[str, EvaluationJob] = {}
        self._first_stops: dict[str, int] = {}  # By a trial's hash: its first checkpoint that is missing or invalid.
        self._step_s: dict[str, float] = {}  # The latest measured time of a step, by the kind of trial.
        self._cells: dict[str, dict[Cell, CellRecord]] = defaultdict(dict)  # By the hash of their policy.
        for cell in cells:
            self._cells[cell.policy_key][cell] = CellRecord.of(cell)
        every = {cell: record for some in self._cells.values() for cell, record in some.items()}
        self.is_tuning = all(cell.setting is not None for cell in every)
        inventory.read(every.values())
        self._find_trials({cell: record for cell, record in every.items() if cell.trial})
        self.episodes = {name: task.episodes for name, task in self.trials.items()}
        for key in self._cells:
            self._queue_evaluations(key)
        self.to_come = {name: self._evaluations_to_come(task.job) for name, task in self.trials.items()}
        tests = [evaluation_s(cell.scorings["test"], cell.policy) for cell in every if "test" in cell.scorings]
        self._evaluation_s = fmean(tests or [0.0])

    @property
    def expected_evaluations(self) -> int:
        return sum(job.policy is not None for job in self._queued.values()) + sum(self.to_come.values())

    def episodes_left(self, name: str) -> int:
        """The episodes that the trial still has to train in this round."""
        return 0 if name in self.closed else max(0, self.trials[name].job.stops[-1] - self.episodes[name])

    def note_episodes(self, name: str, episodes: int, step_s: float) -> None:
        self.episodes[name] = episodes
        if step_s:
            self._step_s[self.trials[name].job.kind] = step_s

    def note_checkpoint(self, name: str, record: TrialRecord, stop: int, evaluations: Mapping[str, Evaluated]) -> None:
        """Queue the evaluations of a running trial's checkpoints, up to this one."""
        job = self.trials[name].job
        self._inventory.add(job.key, record, evaluations)
        self._inventory.read(self._cells[job.key].values())
        self._first_stops[job.key] = max(self._first_stops[job.key], stop + 1)
        self._queue_evaluations(job.key)
        self.to_come[name] = self._evaluations_to_come(job)

    def note_evaluation(self, job: EvaluationJob, failure: Failure | None) -> None:
        # If the bounds fail, each evaluation computes them itself, or fails and reports the cause.
        if job.policy is not None:
            self.evaluated += 1
            if failure:
                self.failures.add(job.key, job.label, failure)

    def is_pointless(self, job: EvaluationJob) -> bool:
        """Whether a job that it depends on has failed."""
        return not self.failures.causes.keys().isdisjoint(job.needs)

    def close_trial(self, name: str) -> None:
        self.closed.add(name)
        self.to_come[name] = 0

    def core_seconds(self) -> tuple[float, float]:
        """The estimated core-seconds that this round has spent, and that it needs in total."""
        done_s = self.evaluated * self._evaluation_s
        left_s = (self.expected_evaluations - self.evaluated) * self._evaluation_s
        usual_step_s = fmean(self._step_s.values()) if self._step_s else 0.0
        for name, task in self.trials.items():
            job = task.job
            each_s = self._step_s.get(job.kind, usual_step_s) * job.world.steps or job.agent.episode_s(job.world)
            done_s += max(0, self.episodes[name] - task.episodes) * each_s
            left_s += self.episodes_left(name) * each_s
        return done_s, done_s + left_s

    def _find_trials(self, cells: Mapping[Cell, CellRecord]) -> None:
        """Find the unfinished trials. If cells need several lengths of one trial, this round trains the shortest."""
        inventory = self._inventory
        files: dict[str, tuple[str, ...]] = {}
        for cell, record in cells.items():
            assert cell.trial
            self._add_measures(cell, record)
            files |= {each.policy: cell.trial.agent.policy_files for each in inventory.checkpoints(record)}
        files.pop("", None)
        digests = inventory.policy_digests(files)
        tasks: dict[str, TrialTask] = {}
        for cell, record in sorted(cells.items(), key=lambda item: item[1].stops[-1]):
            job = cell.trial
            assert job
            sound = self._sound_checkpoints(cell, record, digests)
            if not (left := stops_left(record.stops, sound)):
                continue
            self.lacking[cell].add(job.key)
            self._first_stops[job.key] = min(left[0], self._first_stops.get(job.key, left[0]))
            if job.key not in self.failures.causes and job.key not in tasks:
                scorings = {each.key: each for other in self._cells[job.key] for each in other.scorings.values()}
                trial = inventory.record(record)
                resumable = [each.episodes for each in sound if trial.archive(each.stop) in inventory.files]
                is_repair = len(sound) < len(inventory.checkpoints(record))
                episodes = max(resumable, default=0)
                tasks[job.key] = TrialTask(job, trial.folder, left[0], is_repair, episodes, [*scorings.values()])
        # The longest first, so that no core idles at the end while one long trial runs.
        order = {key: index for index, key in enumerate(self._cells)}
        for task in sorted(tasks.values(), key=lambda task: (-_size(task.job), order[task.job.key])):
            self.trials[task.job.name] = task

    def _add_measures(self, cell: Cell, record: CellRecord) -> None:
        """Add to the stored curve any metric that was added or redefined since it was trained."""
        inventory = self._inventory
        if all(has_measures(checkpoint, cell.measures) for checkpoint in inventory.checkpoints(record)):
            return
        whole = TrialRecord.load(inventory.store, inventory.record(record).folder)
        for checkpoint in whole.checkpoints:
            measure_again(inventory.store, whole, checkpoint, cell.world.scenario)
        whole.save(inventory.store)
        inventory.add(record.policy, whole, {})

    def _sound_checkpoints(self, cell: Cell, record: CellRecord, digests: Mapping[str, str]) -> list[Checkpoint]:
        """The checkpoints before the first one that must be trained again."""
        sound = []
        for checkpoint in self._inventory.checkpoints(record):
            if checkpoint.policy:
                is_usable = digests.get(checkpoint.policy) == checkpoint.sha256
            else:
                is_usable = all(self._inventory.result(record, use, checkpoint) for use in record.scorings)
            if not (is_usable and has_measures(checkpoint, cell.measures)):
                break
            sound.append(checkpoint)
        return sound

    def _queue_evaluations(self, policy_key: str) -> None:
        for cell, record in self._cells[policy_key].items():
            for use, checkpoint, key in self._inventory.needed(record):
                if self._inventory.evaluation(key):
                    self.kept.add(key)
                elif checkpoint is None or self._is_ready(policy_key, checkpoint):
                    self.lacking[cell].add(key)
                    self._queue(cell, record, use, checkpoint, key)

    def _is_ready(self, policy_key: str, checkpoint: Checkpoint) -> bool:
        return bool(checkpoint.policy) and checkpoint.stop < self._first_stops.get(policy_key, checkpoint.stop + 1)

    def _queue(self, cell: Cell, record: CellRecord, use: str, checkpoint: Checkpoint | None, key: str) -> None:
        scoring = cell.scorings[use]
        needs = [evaluation_key(record.scorings["test"], record.policy, checkpoint)] if use == "details" else []
        if key in self._queued or not self.failures.causes.keys().isdisjoint([key, *needs]):
            return
        self._queue_bounds(scoring.bounds)
        needs += [span.key for span in scoring.bounds]
        policy: Policy | StoredPolicy
        if isinstance(cell.policy, TrialJob):
            assert checkpoint
            policy = StoredPolicy(checkpoint.policy, cell.policy.agent)
            test_point = f" at {cell.point}" if is_test_point(cell.point) else ""
            whose = f"{record.name} after {checkpoint.episodes} episodes ({cell.allocation}){test_point}"
        else:
            policy = cell.policy
            whose = record.name
        label = f"{'validation' if use == 'level' else use} of {whose}"
        seconds = evaluation_s(scoring, cell.policy)
        self._add(EvaluationJob(key, label, scoring, policy, seconds, record.policy, tuple(needs)))

    def _queue_bounds(self, spans: list[Scoring]) -> None:
        new = [span for span in spans if span.key not in self._queued]
        self._inventory.read_evaluations(span.key for span in new)
        for span in new:
            if not self._inventory.evaluation(span.key):
                label = f"bounds of test episodes {span.episodes.start} to {span.episodes.stop - 1}"
                self._add(EvaluationJob(span.key, label, span, None, evaluation_s(span, None)))

    def _add(self, job: EvaluationJob) -> None:
        self._queued[job.key] = job
        self.evaluations.append(job)

    def _evaluations_to_come(self, job: TrialJob) -> int:
        stops = sum(stop >= self._first_stops[job.key] for stop in job.stops)
        counts = {}
        for record in self._cells[job.key].values():
            for use, key in record.scorings.items():
                if key != job.validation.key:
                    counts[key] = min(stops, 1) if record.is_for_selected(use) else stops
        return sum(counts.values())


def _size(job: TrialJob) -> int:
    """A rough measure of a trial's work."""
    training = job.training
    return job.stops[-1] * job.world.steps * training.batch_size * sum(training.hidden)


def memory_bytes(job: TrialJob) -> float:
    """The peak memory of a trial's process, without what the user's own code holds."""
    return _PROCESS_BYTES + job.agent.memory_bytes(job.world, job.training)


def evaluation_s(scoring: Scoring, policy: TrialJob | Policy | None) -> float:
    """A rough estimate of an evaluation's time. Without a policy, it is the time to compute the bounds."""
    episodes = 1 if scoring.trace is not None and not scoring.distributions else len(scoring.episodes)
    if isinstance(policy, TrialJob):
        return episodes * policy.agent.episode_s(scoring.world)
    work = policy.args.work if isinstance(policy, BuiltInRule) and policy.args else 1.0
    return episodes * work * problem_of(scoring.world.scenario).episode_s(scoring.world)
