"""A saved policy's two files, read and checked without torch."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dtmec_ray.config.schema import Count, Section, check_format, suggestion, validate
from dtmec_ray.config.text import read_bytes, read_json
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.registry import DEFAULT, NAMES, problem_named
from dtmec_ray.errors import InputError
from dtmec_ray.files import shipped
from dtmec_ray.user_code.plugins import Plugin, identity_of

FORMAT = 1
DUELING = "dueling_mlp"
METADATA_FILE = "policy.json"
WEIGHTS_FILE = "weights.safetensors"
_COMMON_SIZES = {"users": 0, "devices": 0, "points": 0}  # Every policy.json has these, as 0 where there are none.


class PolicyMetadata(Section):
    """The content of `policy.json`. There, the keys under `sizes` stand among the others."""

    format: int = FORMAT
    network: str
    hidden: tuple[Annotated[Count, Field(le=16384)], ...] = Field(min_length=1, max_length=32)
    observation: str
    actions: str
    allocation: str
    origin: dict[str, Any] = Field(default={}, description="How it was trained; never read back.")
    problem: str = DEFAULT
    sizes: dict[str, Any] = Field(default={}, description="What it was trained for: its problem's `policy_sizes`.")
    outputs: Count | None = Field(None, description="The network's outputs, where they are not the usual ones.")
    act: Literal["sampled"] | None = Field(None, description="With it, actions are drawn from the policy.")

    @classmethod
    def read(cls, data: Any, source: Source) -> "PolicyMetadata":
        """Parse the content of `policy.json`."""
        if not isinstance(data, dict):
            return validate(cls, data, source)
        check_format(data, FORMAT, source.name)
        own_keys = cls.model_fields.keys() - {"sizes"}
        metadata = validate(cls, {key: value for key, value in data.items() if key in own_keys}, source)
        sizes = {key: value for key, value in data.items() if key not in own_keys}
        for key, unset in _COMMON_SIZES.items():
            if sizes.get(key) == unset:
                del sizes[key]
        checked = validate(problem_named(metadata.problem).learning.policy_sizes, sizes, source)
        return metadata.model_copy(update={"sizes": checked.model_dump()})

    @model_validator(mode="after")
    def _known(self) -> Self:
        if self.problem not in NAMES:
            raise ValueError(f"problem: {suggestion(self.problem, NAMES)}")
        problem = problem_named(self.problem)
        if fault := problem.learning.agent_error(self.network, self.observation, self.actions):
            raise ValueError(fault)
        return self

    def stored_fields(self) -> dict[str, Any]:
        """The keys in the order of format 1, and later keys only where they are set, so a policy keeps its bytes."""
        first = ("format", "network", "hidden", "observation", "actions", "allocation")
        stored = {key: getattr(self, key) for key in first} | _COMMON_SIZES | {"origin": self.origin}
        stored |= self.model_dump(include={"problem"}, exclude_defaults=True)
        stored |= problem_named(self.problem).learning.policy_sizes(**self.sizes).model_dump(exclude_defaults=True)
        return stored | self.model_dump(exclude={*stored, "sizes"}, exclude_defaults=True)

    def text(self) -> str:
        return json.dumps(self.stored_fields(), indent=2) + "\n"

    def as_keys(self) -> dict[str, Any]:
        """The metadata as one flat mapping, for a problem to read."""
        return dict(self) | self.sizes


def shipped_policies() -> dict[str, Path]:
    """The trained policies that come with the package, by name."""
    return {path.parent.name: path.parent for path in sorted(shipped("results/policies").glob(f"*/{METADATA_FILE}"))}


@dataclass(frozen=True)
class PolicyFiles:
    """A trained network as a `SavedPolicy`, which can be sent to another process."""

    metadata: PolicyMetadata
    weights: bytes
    network: str | Plugin

    @classmethod
    def find(cls, name: str, folders: Sequence[Path], built_in: Iterable[str] = ()) -> "PolicyFiles":
        """Read the folder or the shipped policy `name`. A user's network is looked for in `folders`."""
        known = shipped_policies()
        folder = Path(name) if (Path(name) / METADATA_FILE).is_file() else known.get(name)
        if folder is None:
            hint = suggestion(name, [*built_in, *known])
            raise InputError(
                f"policy '{name}' is not a built-in name, module:Class or a folder with a {METADATA_FILE}; {hint}"
            )
        metadata = PolicyMetadata.read(read_json(folder / METADATA_FILE), Source(str(folder / METADATA_FILE)))
        network: str | Plugin = metadata.network
        if network not in ("mlp", DUELING, *problem_named(metadata.problem).learning.networks):
            network = Plugin.find(metadata.network, folders)
        return cls(metadata, read_bytes(folder / WEIGHTS_FILE), network)

    @property
    def identity(self) -> list[Any]:
        return [
            self.metadata.model_dump(exclude={"origin"}, exclude_none=True),
            self.weights,
            identity_of(self.network),
        ]

    @property
    def plugins(self) -> list[Plugin]:
        return [self.network] if isinstance(self.network, Plugin) else []

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        """Build the controller. This imports torch."""
        from dtmec_ray.learning.policy_network import act_maker

        return problem.learning.controller(act_maker(self), self.metadata.as_keys())

    def contents(self) -> dict[str, bytes]:
        """The policy's folder, by file name."""
        return {WEIGHTS_FILE: self.weights, METADATA_FILE: self.metadata.text().encode()}
