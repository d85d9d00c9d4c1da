"""A saved policy's two files, read and checked without torch."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dtmec_ray.errors import InputError
from dtmec_ray.files import shipped
from dtmec_ray.inputs.plugins import Plugin
from dtmec_ray.inputs.schema import Count, Section, check_format, suggestion, validate
from dtmec_ray.inputs.text import read_bytes, read_json
from dtmec_ray.inputs.yaml_files import Source
from dtmec_ray.migrations import stable_fields
from dtmec_ray.problems.registry import DEFAULT, NAMES, problem_named

FORMAT = 1
DUELING = "dueling_mlp"
CARD_FILE, WEIGHTS_FILE = "policy.json", "weights.safetensors"


class Card(Section):
    """The content of `policy.json`."""

    format: int = FORMAT
    network: str
    hidden: tuple[Annotated[Count, Field(le=16384)], ...] = Field(min_length=1, max_length=32)
    observation: str
    actions: str
    allocation: str
    users: int = 0
    devices: int = 0
    points: int = 0
    origin: dict[str, Any] = Field(default={}, description="How it was trained; never read back.")
    problem: str = DEFAULT
    uavs: int = 1
    belief: bool = Field(False, description="Whether its observation has the twin's belief.")
    fading: bool = Field(False, description="Whether its observation has the links' fading.")
    outputs: Count | None = Field(None, description="The network's outputs, where they are not the usual ones.")

    @model_validator(mode="after")
    def _known(self) -> Self:
        if self.problem not in NAMES:
            raise ValueError(f"problem: {suggestion(self.problem, NAMES)}")
        problem = problem_named(self.problem)
        if fault := problem.learning.agent_error(self.network, self.observation, self.actions):
            raise ValueError(fault)
        return self

    def text(self) -> str:
        """Later keys stay out at their defaults, so that a policy keeps its bytes."""
        return json.dumps(stable_fields(self) | self.model_dump(exclude_defaults=True), indent=2) + "\n"


def shipped_policies() -> dict[str, Path]:
    """The trained policies that come with the package, by name."""
    return {path.parent.name: path.parent for path in sorted(shipped("results/policies").glob(f"*/{CARD_FILE}"))}


@dataclass(frozen=True)
class PolicyFiles:
    """A policy as it travels between processes."""

    card: Card
    weights: bytes
    network: str | Plugin

    @classmethod
    def find(cls, name: str, folders: Sequence[Path], built_in: Iterable[str] = ()) -> "PolicyFiles":
        """Read the folder or the shipped policy `name`. A user's network is looked for in `folders`."""
        known = shipped_policies()
        folder = Path(name) if (Path(name) / CARD_FILE).is_file() else known.get(name)
        if folder is None:
            hint = suggestion(name, [*built_in, *known])
            raise InputError(
                f"policy '{name}' is not a built-in name, module:Class or a folder with a {CARD_FILE}; {hint}"
            )
        data, place = read_json(folder / CARD_FILE), str(folder / CARD_FILE)
        if isinstance(data, dict):
            check_format(data, FORMAT, place)
        card = validate(Card, data, Source(place))
        network = (
            card.network
            if card.network in ("mlp", DUELING, *problem_named(card.problem).learning.networks)
            else Plugin.find(card.network, folders)
        )
        return cls(card, read_bytes(folder / WEIGHTS_FILE), network)

    def contents(self) -> dict[str, bytes]:
        """The policy's folder, by file name."""
        return {WEIGHTS_FILE: self.weights, CARD_FILE: self.card.text().encode()}
