"""What a run keeps under `state/`: its manifest, each trial's progress and each evaluation."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.schema import check_format
from dtmec_ray.runs.store import Store

FORMAT = 1
MANIFEST = "state/manifest.json"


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
    curve: list[dict[str, float]] = field(default_factory=list)  # A point for each wave, up to the last checkpoint.

    @classmethod
    def load(cls, store: Store, name: str) -> "TrialRecord":
        data = store.read_json(f"state/trials/{name}/record.json")
        if data is None:
            return cls(name)
        return cls(**data | {"checkpoints": [Checkpoint(**entry) for entry in data["checkpoints"]]})

    def save(self, store: Store) -> None:
        store.write_json(f"{self.folder}/record.json", asdict(self))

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
        return min(candidates, key=lambda c: c.validation["objective_j"], default=None)

    def archive(self, episodes: int) -> str:
        """The file from which training can go on at that checkpoint."""
        return f"{self.folder}/checkpoint_{episodes:06d}.zip"

    def prune(self, store: Store, keep: int) -> None:
        """Delete all but the last `keep` archives, and whatever a killed write left behind."""
        kept = {self.archive(c.episodes) for c in self.checkpoints[-keep:]} if keep else set()
        for name in store.sizes(self.folder):
            if name != "record.json" and f"{self.folder}/{name}" not in kept:
                store.delete(f"{self.folder}/{name}")


def policy_digest(contents: Iterable[bytes]) -> str:
    """The checksum of a policy's files, in any order."""
    return hashlib.sha256(b"".join(sorted(contents))).hexdigest()


def evaluation_file(cell_key: str, episodes: int) -> str:
    """Where a cell's test results for one checkpoint lie."""
    return f"state/evaluations/{cell_key}_{episodes:06d}.json"


def load_evaluation(store: Store, file: str, policy_sha256: str) -> list[dict[str, Any]] | None:
    """A row for each test episode. None if they are missing, or are those of weights that were since retrained."""
    result = store.read_json(file)
    if result is None or result.get("policy_sha256", policy_sha256) != policy_sha256:
        return None
    return list(result["rows"])


def load_manifest(store: Store) -> dict[str, Any] | None:
    """The run's `cells`, its `trials` by key, and `failures`; None where only the tables were kept."""
    manifest = store.read_json(MANIFEST)
    if manifest is None:
        return None
    if not isinstance(manifest, dict):
        raise InputError(f"{store.shown}/{MANIFEST}: not a run's manifest")
    check_format(manifest, FORMAT, f"{store.shown}/{MANIFEST}")
    return manifest
