"""What a run keeps under `state/`: its manifest, each trial's progress and each evaluation."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from dtmec_ray import migrations
from dtmec_ray.config.schema import check_format
from dtmec_ray.core.measures import Measures
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import InputError
from dtmec_ray.runs.store import Store

FORMAT = 1
MANIFEST = "state/manifest.json"
WINNERS = "state/winners.json"  # By the key of each tuning that has ended: the `winner`, and how all `settings` did.
_OPTIONS_PER_FILE = 15_000_000


@dataclass
class Checkpoint:
    """A saved policy and its validation figures."""

    episodes: int
    policy: str
    sha256: str
    validation: dict[str, float]


@dataclass
class TrialRecord:
    """How far a trial has come. `stopped` means ended early by ASHA."""

    name: str
    status: Literal["unfinished", "done", "stopped", "failed"] = "unfinished"
    checkpoints: list[Checkpoint] = field(default_factory=list)
    error: str = ""
    busy_s: float = 0.0
    nodes: list[str] = field(default_factory=list)
    curve: list[dict[str, float]] = field(default_factory=list)  # A point for each rollout, up to the last checkpoint.
    logged: bool = True  # False from its start until the run folder has all of Tune's logs for it.
    # From its problem's measures: the columns of its curve, the main one first, and whether more of that is better.
    in_training: list[str] = field(default_factory=lambda: list(migrations.FIRST_CURVE_MEASURES[:2]))
    in_validation: list[str] = field(default_factory=lambda: list(migrations.FIRST_CURVE_MEASURES))
    higher_is_better: bool = False
    definitions: dict[str, str] = field(default_factory=dict)  # Those of the measures under which it was validated.
    training_s: float = math.nan  # The CPU time of training alone. Earlier releases did not record it.

    @classmethod
    def load(cls, store: Store, name: str) -> "TrialRecord":
        return cls.parse(name, store.read_json(cls(name).file))

    @classmethod
    def parse(cls, name: str, data: Any) -> "TrialRecord":
        if data is None:
            return cls(name)
        return cls(**data | {"checkpoints": [Checkpoint(**entry) for entry in data["checkpoints"]]})

    def save(self, store: Store) -> None:
        store.write_json(self.file, asdict(self))

    @property
    def file(self) -> str:
        return f"{self.folder}/record.json"

    @property
    def stalled_file(self) -> str:
        """Where a trial that has long been silent says which line of the user's code it is at."""
        return f"{self.folder}/stalled.txt"

    @property
    def folder(self) -> str:
        return f"state/trials/{self.name}"

    @property
    def finished(self) -> bool:
        return self.status in ("done", "stopped")

    @property
    def episodes(self) -> int:
        return self.checkpoints[-1].episodes if self.checkpoints else 0

    @property
    def selected(self) -> Checkpoint | None:
        """The best trained checkpoint on validation. A failed trial has none to stand for it."""
        if self.status == "failed":
            return None
        candidates = self.checkpoints[1:] or (self.checkpoints if self.finished else [])
        best = max if self.higher_is_better else min
        return best(candidates, key=lambda c: c.validation[self.in_validation[0]], default=None)

    def changed_columns(self, measures: Measures) -> set[str]:
        """The measures that were added, redefined or taken away since its checkpoints were validated."""
        if not self.checkpoints:
            return set()
        changed = self.definitions.keys() - measures.definitions.keys()
        for column, definition in measures.definitions.items():
            if column not in self.checkpoints[0].validation or self.definitions.get(column, "") != definition:
                changed.add(column)
        return changed

    def take_measures(self, measures: Measures) -> None:
        self.in_training = measures.in_training
        self.in_validation = measures.in_validation
        self.higher_is_better = measures.higher_is_better
        self.definitions = dict(measures.definitions)

    @property
    def curve_columns(self) -> list[str]:
        train = [f"train_{k}" for k in self.in_training]
        validation = [f"validation_{k}" for k in self.in_validation]
        return ["train_episodes", *train, *validation, "loss", "epsilon"]

    def points(self) -> list[dict[str, float]]:
        """The learning curve under `curve_columns`. Checkpoints stand in where none was recorded."""
        points = {
            c.episodes: {"train_episodes": c.episodes}
            | {f"validation_{key}": c.validation[key] for key in self.in_validation}
            for c in self.checkpoints
        } | {int(point["train_episodes"]): point for point in self.curve}
        return [dict.fromkeys(self.curve_columns, math.nan) | points[episodes] for episodes in sorted(points)]

    def stops_left(self, stops: list[int]) -> list[int]:
        """Of the planned checkpoints. One rollout of a user's learner may pass several."""
        return [stop for stop in stops if not self.checkpoints or stop > self.episodes]

    def rewind(self, checkpoints: int) -> None:
        """Keep only that many checkpoints, and the curve up to the last of them."""
        del self.checkpoints[checkpoints:]
        self.curve = [point for point in self.curve if checkpoints and point["train_episodes"] <= self.episodes]
        self.status = "unfinished"

    def archive(self, episodes: int) -> str:
        """The file from which training can go on at that checkpoint."""
        return f"{self.folder}/checkpoint_{episodes:06d}.zip"

    def prune(self, store: Store, keep: int) -> None:
        """Delete all but the last `keep` archives, and whatever a killed write left behind."""
        kept = {self.archive(c.episodes) for c in self.checkpoints[-keep:]} if keep else set()
        for file in store.listing(self.folder).keys() - kept - {self.file}:
            store.delete(file)


def policy_digest(contents: Iterable[bytes]) -> str:
    """The checksum of a policy's files, in any order."""
    return hashlib.sha256(b"".join(sorted(contents))).hexdigest()


def evaluation_file(cell_key: str, episodes: int) -> str:
    """Where a cell's test results for one checkpoint lie."""
    return f"state/evaluations/{cell_key}_{episodes:06d}.json"


def level_file(cell_key: str) -> str:
    """Where a rule's means on the learning curves' episodes lie."""
    return f"state/levels/{cell_key}.json"


def validation_file(cell_key: str) -> str:
    """Where a rule's means on all validation episodes lie, under a search."""
    return f"state/levels/{cell_key}_all.json"


def details_file(details_key: str, episodes: int) -> str:
    """Where the `Details` of a cell's selected checkpoint lie."""
    return f"state/details/{details_key}_{episodes:06d}.json"


def bounds_files(world: BaseWorld, episodes: int) -> dict[str, range]:
    """Where the bounds of the first test episodes lie, in files of a few seconds' work each."""
    size = max(1, _OPTIONS_PER_FILE // world.options)
    spans = (range(first, min(first + size, episodes)) for first in range(0, episodes, size))
    return {f"state/bounds/{world.fingerprint[:12]}_{span.start:06d}_{span.stop:06d}.json": span for span in spans}


def load_evaluation(store: Store, file: str, policy_sha256: str) -> dict[str, Any] | None:
    """`rows`, with one for each test episode, and any `warnings`. None if they are missing, or of other weights."""
    result = store.read_json(file)
    if result is None or result.get("policy_sha256", policy_sha256) != policy_sha256:
        return None
    return dict(result)


def load_manifest(store: Store) -> dict[str, Any] | None:
    """The run's `cells`, `tuning` cells, `trials` by key, and `failures`; None where only the tables were kept."""
    return checked_manifest(store.read_json(MANIFEST), store)


def checked_manifest(manifest: Any, store: Store) -> dict[str, Any] | None:
    if manifest is None:
        return None
    if not isinstance(manifest, dict):
        raise InputError(f"{store.shown}/{MANIFEST}: not a run's manifest")
    check_format(manifest, FORMAT, f"{store.shown}/{MANIFEST}")
    return manifest
