"""Training settings, and the description of what is trained."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dtmec_ray.inputs.plugins import Plugin
from dtmec_ray.inputs.schema import Count, Joules, Number, Section, Whole


class Training(Section):
    """The defaults are the paper's where it gives a value."""

    episodes: Whole = Field(1000, description="Training episodes; 0 scores the untrained network.")
    checkpoints: Count = Field(5, le=1000, description="Evenly spaced checkpoints, beside the untrained one.")
    learning_rate: Number = Field(1e-3, gt=0, description="Adam's learning rate.")
    batch_size: Count = Field(1000, ge=2, le=1_000_000, description="Transitions in an update.")
    steps_per_update: Count | None = Field(
        None, description="Agents' actions for each update; null means one update a slot."
    )
    hidden: tuple[Annotated[Count, Field(le=16384)], ...] = Field(
        (128, 128), min_length=1, max_length=32, description="Widths of the hidden layers."
    )
    discount: Number = Field(0.8, ge=0, le=1, description="Discount per task, or per slot for a fleet.")
    epsilon_start: Number = Field(0.95, ge=0, le=1, description="Share of random actions at the start.")
    epsilon_decay: Number = Field(1e-4, ge=0, description="Taken off that share in each slot.")
    epsilon_end: Number = Field(0.3, ge=0, le=1, description="Its floor.")
    replay_size: Count = Field(100_000, le=100_000_000, description="Transitions that the replay buffer holds.")
    learning_starts: Whole = Field(1000, description="Env steps before the first update.")
    target_every: Count = Field(200, description="Updates between copies to the target network.")
    loss: Literal["huber", "mse"] = Field("mse", description="Loss on the TD error: huber or mse.")
    soft_clip_j: Joules = Field(
        3.0, gt=0, description="Above this a cost enters the reward by its logarithm (paper observation)."
    )
    parallel_episodes: Count = Field(10, le=1000, description="Episodes that the fast sampler plays side by side.")
    sampler: Literal["fast", "stock"] = Field(
        "fast", description="fast, or stock for RLlib's own buffer, env runner and learner."
    )
    rllib: dict[str, Any] = Field(default={}, description="Further keys for RLlib's AlgorithmConfig.")

    @model_validator(mode="after")
    def _floor_below_start(self) -> Self:
        if self.epsilon_end > self.epsilon_start:
            raise ValueError(f"epsilon_end ({self.epsilon_end:g}) is above epsilon_start ({self.epsilon_start:g})")
        return self

    @property
    def stops(self) -> list[int]:
        """The episode counts at which a checkpoint is taken, from 0."""
        return sorted({self.episodes * i // self.checkpoints for i in range(self.checkpoints + 1)})


# The twin network is small and starts from the myopic rule, so it needs less of everything.
TWIN_DEFAULTS: dict[str, Any] = {
    "episodes": 60,
    "checkpoints": 3,
    "batch_size": 128,
    "steps_per_update": 12,
    "hidden": [32, 32],
    "discount": 0.995,
    "epsilon_start": 0.005,
    "epsilon_end": 0.005,
    "target_every": 10,
    "loss": "huber",
}

_MIXTURE = TWIN_DEFAULTS | {"hidden": [16], "batch_size": 256, "checkpoints": 2, "discount": 0.5}
# By problem, and by algorithm or else network. Chosen on validation episodes; docs/fleet.md and results.md say how.
_DEFAULTS: dict[tuple[str, str], dict[str, Any]] = {
    ("diten", "twin"): TWIN_DEFAULTS,
    ("diten", "mixture"): _MIXTURE | {"epsilon_start": 0.05, "epsilon_end": 0.05},
    ("fleet", "mixture"): _MIXTURE
    | {
        "episodes": 40,
        "checkpoints": 1,
        "steps_per_update": 1,
        "epsilon_start": 0.3,
        "epsilon_end": 0.3,
    },
    ("fleet", "mappo"): {
        "episodes": 1280,
        "checkpoints": 4,
        "parallel_episodes": 32,
        "batch_size": 512,
        "discount": 0.95,
    },
    ("fleet", "sac"): {
        "episodes": 384,
        "checkpoints": 4,
        "parallel_episodes": 32,
        "batch_size": 256,
        "steps_per_update": 8,
        "discount": 0.95,
    },
}


def training_defaults(problem: str, algorithm: str | None, network: str | None) -> dict[str, Any]:
    """The keys in which a scheme's training differs from the paper's unless its study says otherwise."""
    return _DEFAULTS.get((problem, str(algorithm))) or _DEFAULTS.get((problem, str(network)), {})


@dataclass(frozen=True)
class Agent:
    """What learns, what it sees and at which costs it chooses."""

    algorithm: str | Plugin  # "ddqn", "dqn", an RLlib algorithm's name, or an AlgorithmConfig class.
    network: str | Plugin  # A built-in network's name, or a torch module class.
    observation: str
    actions: str
    allocation: str
