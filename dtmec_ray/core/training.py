"""The keys under `training` in a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dtmec_ray.config.schema import Count, Number, Section, Whole

USUAL_TARGET_EVERY = 10  # What `target_every: null` stands for.
_MOST_CHECKPOINTS = 1000


class Training(Section):
    """The training keys. A problem may override the defaults. A new key defaults to null, so no hash changes."""

    episodes: Whole = Field(1000, description="Training episodes; 0 scores the untrained network.")
    continue_to: Count | None = Field(
        None, description="Continue to this many episodes, with the schedule of `episodes`. Finished trials resume."
    )
    checkpoints: Count = Field(
        5, le=_MOST_CHECKPOINTS, description="The number of evenly spaced checkpoints after the untrained one."
    )
    learning_rate: Number = Field(1e-3, gt=0, description="Adam's learning rate.")
    critic_learning_rate: Annotated[Number, Field(gt=0)] | None = Field(
        None, description="The critics' learning rate. null means the same as `learning_rate`, the actor's."
    )
    batch_size: Count = Field(1000, ge=2, le=1_000_000, description="Transitions in an update.")
    steps_per_update: Count | None = Field(
        None, description="Agents' actions for each update; null means one update a slot."
    )
    hidden: tuple[Annotated[Count, Field(le=16384)], ...] = Field(
        (128, 128), min_length=1, max_length=32, description="Widths of the hidden layers."
    )
    discount: Number = Field(0.8, ge=0, le=1, description="Discount for each step of the env.")
    epsilon_start: Number = Field(0.95, ge=0, le=1, description="Epsilon, the share of random actions, at the start.")
    epsilon_decay: Number = Field(1e-4, ge=0, description="The decrease of epsilon in each slot.")
    epsilon_end: Number = Field(0.3, ge=0, le=1, description="The lowest epsilon.")
    replay_size: Count = Field(100_000, le=100_000_000, description="Transitions that the replay buffer holds.")
    learning_starts: Whole = Field(1000, description="Env steps before the first update.")
    random_start: bool = Field(False, description="Whether sac acts at random before `learning_starts`, as td3 does.")
    target_every: Count | None = Field(
        200,
        description="Updates between copies to the target network; null means 10, but at most one copy for each step "
        "of the parallel episodes.",
    )
    loss: Literal["huber", "mse"] = Field("mse", description="Loss on the TD error: huber or mse.")
    parallel_episodes: Count = Field(10, le=1000, description="Episodes that the fast sampler plays in parallel.")
    sampler: Literal["fast", "stock"] = Field(
        "fast", description="fast, or stock for RLlib's own buffer, env runner and learner."
    )
    compile: bool = Field(True, description="Compute gradients with ONNX Runtime; false gives plain torch.")
    rllib: dict[str, Any] = Field(default={}, description="Further keys for RLlib's AlgorithmConfig.")

    @model_validator(mode="after")
    def _floor_below_start(self) -> Self:
        if self.epsilon_end > self.epsilon_start:
            raise ValueError(f"epsilon_end ({self.epsilon_end:g}) is above epsilon_start ({self.epsilon_start:g})")
        return self

    @model_validator(mode="after")
    def _continues_further(self) -> Self:
        if self.continue_to is None or "episodes" not in self.model_fields_set:
            return self
        if not 0 < self.episodes <= self.continue_to:
            raise ValueError(f"continue_to ({self.continue_to:,}) needs episodes from 1 to that, not {self.episodes:,}")
        if self.continue_to * min(self.checkpoints, self.episodes) > _MOST_CHECKPOINTS * self.episodes:
            raise ValueError(f"continue_to: that would give over {_MOST_CHECKPOINTS:,} checkpoints; lower checkpoints")
        return self

    def target_steps(self, steps_per_update: int) -> int:
        """The number of actions between two copies to the target network."""
        return (self.target_every or USUAL_TARGET_EVERY) * steps_per_update

    def copies_within_a_step(self, steps_per_update: int, agents: int) -> bool:
        """Whether the target is to be copied more often than the parallel episodes take a step."""
        given = self.rllib.get("target_network_update_freq")
        if not isinstance(given, int | float) and self.target_every is None:
            return False
        steps = given if isinstance(given, int | float) else self.target_steps(steps_per_update)
        return 0 < steps < self.parallel_episodes * agents and steps_per_update < self.parallel_episodes * agents

    @property
    def total_episodes(self) -> int:
        return self.continue_to or self.episodes

    @property
    def regular_stops(self) -> list[int]:
        """The evenly spaced episode counts of the checkpoints, from 0. Training can resume only from these."""
        if not self.episodes:
            return [0]
        count = self.checkpoints * (self.total_episodes + 1) // self.episodes
        every = {self.episodes * index // self.checkpoints for index in range(count + 1)}
        return sorted(stop for stop in every if stop <= self.total_episodes)

    @property
    def stops(self) -> list[int]:
        """The episode counts at which a checkpoint is taken."""
        return sorted({*self.regular_stops, self.total_episodes})


class RawUnitsTraining(Training):
    """The training keys for a problem with unscaled observations and rewards, and episodes of any length."""

    epsilon_decay: Annotated[Number, Field(ge=0)] | None = Field(  # type: ignore[assignment]
        1e-4, description="The decrease of epsilon in each step. null adapts it to the number of episodes."
    )
    normalise: Literal["running", "steady", "none"] = Field(
        "running", description="The scale of observations: running, steady, or none to leave them as they are."
    )
    reward_limit: Annotated[Number, Field(ge=1)] | None = Field(
        None, description="Rewards beyond this multiple of their typical size are compressed by a logarithm."
    )
