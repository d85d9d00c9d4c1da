"""The work that a run folder stores: a record with a learning curve for each trial, and a file for each evaluation."""

import gzip
import hashlib
import json
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from dtmec_ray.core.measures import TOTALS, Measures, Scores
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.files import digest
from dtmec_ray.limits import MAX_TOTALS_BYTES
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.policies import means
from dtmec_ray.user_code.data_files import DataFile

TRIALS = "state/trials"
EVALUATIONS = "state/evaluations"
RECORD = "record.json"
# A point of a learning curve: `train_episodes`, the trainer's own columns, and the measures under `scores`.
Point = dict[str, Any]
Episodes = Mapping[str, Sequence[Scores]]  # The episodes of one point, under `train` and `validation`.


@dataclass
class Checkpoint:
    """A saved policy, and the learning curve since the checkpoint before it."""

    stop: int  # The episodes at which it was due. A rollout of a user's learner may end later.
    episodes: int
    policy: str  # The policy's folder; empty if the policy cannot be saved.
    sha256: str
    curve: list[Point]
    training_s: float  # The CPU time of training alone, from the start.


@dataclass
class TrialRecord:
    """All checkpoints that any study has asked of a trial."""

    folder: str
    checkpoints: list[Checkpoint] = field(default_factory=list)
    latest_points: list[Point] = field(default_factory=list)  # Since the last checkpoint, for the dashboard.
    error: str = ""
    busy_s: float = 0.0
    nodes: list[str] = field(default_factory=list)
    reads: list[DataFile] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)  # Files that its learner writes. They are not data files.

    @classmethod
    def load(cls, store: Store, folder: str) -> "TrialRecord":
        return cls.parse(store.read_json(f"{folder}/{RECORD}")) or cls(folder)

    @classmethod
    def parse(cls, data: Any) -> "TrialRecord | None":
        """Parse a record; None if it is missing or damaged."""
        try:
            checkpoints = [Checkpoint(**each) for each in data["checkpoints"]]
            return cls(**data | {"checkpoints": checkpoints, "reads": [DataFile(*each) for each in data["reads"]]})
        except (TypeError, KeyError):
            return None

    def save(self, store: Store) -> None:
        store.write_json(f"{self.folder}/{RECORD}", asdict(self))

    def summary(self) -> dict[str, Any]:
        """The record as plain data, with only the last point of each checkpoint's curve."""
        checkpoints = [replace(checkpoint, curve=checkpoint.curve[-1:]) for checkpoint in self.checkpoints]
        return asdict(replace(self, checkpoints=checkpoints, latest_points=[]))

    def path_to(self, stops: Sequence[int]) -> list[Checkpoint]:
        """The checkpoints of a training with these stops, as far as they exist."""
        by_stop = {checkpoint.stop: checkpoint for checkpoint in self.checkpoints}
        path: list[Checkpoint] = []
        while (left := stops_left(stops, path)) and left[0] in by_stop:
            path.append(by_stop[left[0]])
        return path

    def archive(self, stop: int) -> str:
        """The file from which training can resume at that checkpoint."""
        return f"{self.folder}/checkpoint_{stop:06d}.zip"

    def totals_file(self, stop: int) -> str:
        """The file with the episodes' totals, from which the curve of a new metric is computed."""
        return f"{self.folder}/totals_{stop:06d}.json.gz"

    @property
    def stalled_file(self) -> str:
        """The file in which a stalled trial reports the line of the user's code that it is running."""
        return f"{self.folder}/stalled.txt"


def stops_left(stops: Sequence[int], path: Sequence[Checkpoint]) -> list[int]:
    """The checkpoints that are still due. One rollout of a user's learner may pass several."""
    return [stop for stop in stops if not path or stop > path[-1].episodes]


def policy_digest(contents: Iterable[bytes]) -> str:
    """The checksum of a policy's files, in any order."""
    return hashlib.sha256(b"".join(sorted(contents))).hexdigest()


def evaluation_key(scoring_key: str, policy_key: str, checkpoint: Checkpoint | None) -> str:
    """An evaluation's hash. `policy_key` is the hash of the rule, or of the trial that has the checkpoint."""
    return digest(scoring_key, policy_key, checkpoint and [checkpoint.stop, checkpoint.sha256])


def save_evaluation(store: Store, key: str, result: dict[str, Any], reads: Sequence[DataFile]) -> str:
    """Store a result, and return its file name. Results on other versions of the data files are kept."""
    file = f"{EVALUATIONS}/{key}{data_suffix(reads)}.json"
    store.write_json(file, result | {"reads": reads})
    return file


def data_suffix(reads: Sequence[DataFile]) -> str:
    """A suffix that distinguishes results on different data. It is empty if no file was read."""
    return f"_{digest(sorted({file.digest for file in reads}))[:8]}" if reads else ""


def curve_columns(measures: Measures) -> dict[str, str]:
    """For each measure in `curves.csv`, the name under which it is stored."""
    columns = {}
    for split, names in (("train", measures.in_training), ("validation", measures.in_validation)):
        for name in names:
            columns[f"{split}_{name}"] = stored_name(split, name, measures.definitions)
    return columns


def stored_name(split: str, column: str, definitions: Mapping[str, str]) -> str:
    """A measure is stored under its definition, so that one trial serves studies with different metrics."""
    return f"{split}_{column} {definitions.get(column, '')}".strip()


def point_scores(measures: Measures, episodes: Episodes) -> dict[str, float]:
    """The means of one point of the curve, by their stored names."""
    scores = {}
    for split, names in (("train", measures.in_training), ("validation", measures.in_validation)):
        if rows := [{name: row[name] for name in names if name in row} for row in episodes[split]]:
            for name, mean in means(rows).items():
                scores[stored_name(split, name, measures.definitions)] = mean
    return scores


def has_measures(checkpoint: Checkpoint, measures: Measures) -> bool:
    """Whether the checkpoint's curve has the user's metrics with their present definitions."""
    stored = checkpoint.curve[-1]["scores"]
    return all(stored_name("validation", name, measures.definitions) in stored for name in measures.definitions)


def curve_rows(points: Sequence[Point], columns: Mapping[str, str]) -> list[dict[str, float]]:
    """The points as `curves.csv` has them. A bound that the env does not give has no column."""
    first = points[0]["scores"] if points else {}
    shown = {column: name for column, name in columns.items() if column.startswith("train_") or name in first}
    rows = []
    for point in points:
        row = {"train_episodes": point["train_episodes"]}
        row |= {column: point["scores"].get(name, math.nan) for column, name in shown.items()}
        row |= {"loss": math.nan, "epsilon": math.nan}
        for column, value in point.items():
            if column not in ("train_episodes", "scores"):
                row[f"{column} (learner)" if column in shown else column] = value
        rows.append(row)
    return rows


def save_totals(store: Store, file: str, points: Sequence[Episodes]) -> None:
    """Store the episodes' totals, if they are small, so that a metric that is added later gets its curve."""
    totals = [{split: [row.get(TOTALS) for row in rows] for split, rows in point.items()} for point in points]
    if totals[-1]["validation"][0] is not None:
        data = gzip.compress(json.dumps(totals).encode(), compresslevel=1)
        if len(data) <= MAX_TOTALS_BYTES:
            store.write(file, data)


def measure_again(store: Store, record: TrialRecord, checkpoint: Checkpoint, scenario: BaseScenario) -> None:
    """Add the scenario's measures to the checkpoint's curve, if the stored totals give them."""
    problem = problem_of(scenario)
    try:
        totals = json.loads(gzip.decompress(store.read(record.totals_file(checkpoint.stop)) or b""))
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error):
        return
    scores = []
    for point in totals:
        episodes: dict[str, list[Any]] = {
            split: [problem.measured(scenario, each) for each in some] for split, some in point.items()
        }
        if any(None in rows for rows in episodes.values()):
            return
        scores.append(point_scores(problem.measures(scenario), episodes))
    for point, more in zip(checkpoint.curve, scores, strict=True):
        point["scores"] |= more
