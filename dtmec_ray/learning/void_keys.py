"""Warnings for training keys and callbacks that a trial will not follow."""

from collections.abc import Mapping
from typing import Any

from ray.rllib.callbacks.callbacks import RLlibCallback

from dtmec_ray.errors import warn
from dtmec_ray.learning.algorithm import PLACE, Algorithm, TrialSetup
from dtmec_ray.learning.settings import Training
from dtmec_ray.problems.training import LearningSetup

# Each training key, and the key of RLlib's that wins over it.
_OVERRIDDEN_BY = {
    "learning_rate": "lr",
    "discount": "gamma",
    "batch_size": "train_batch_size_per_learner",
    "loss": "td_error_loss_fn",
    "target_every": "target_network_update_freq",
    "learning_starts": "num_steps_sampled_before_learning_starts",
    "steps_per_update": "rollout_fragment_length",
    "replay_size": "replay_buffer_config.capacity",
    "soft_clip_j": "env_config.soft_clip_j",
}
# RLlib's own env runner calls these, and ours does not.
_RUNNER_CALLBACKS = (
    "on_environment_created", "on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end",
    "on_sample_end",
)  # fmt: skip


def warn_of(
    setup: TrialSetup, algorithm: Algorithm, learning: LearningSetup, rllib: Mapping[str, Any], config: Any
) -> None:
    """`rllib` are the keys of RLlib's that the user set. A training key at its scheme's default gets no warning."""
    agent, training = setup.agent, setup.training
    defaults = Training(**learning.training_defaults(agent.algorithm_name.lower(), str(agent.network)))
    changed = {key for key in Training.model_fields if getattr(training, key) != getattr(defaults, key)}
    for key in (*algorithm.unread_training, *learning.unread_keys(agent.observation)):
        if key in changed:
            warn(f"training.{key}: has no effect on {agent.algorithm_name} with observation: {agent.observation}")
    inner = {f"{key}.{name}": v for key, some in rllib.items() if isinstance(some, Mapping) for name, v in some.items()}
    given = {**rllib, **inner}
    for key, winner in _OVERRIDDEN_BY.items():
        if key in changed and winner in given and given[winner] != getattr(training, key):
            warn(f"training.{key}: has no effect beside {PLACE}{winner}")
    if algorithm.fast:
        classes = config.callbacks_class if isinstance(config.callbacks_class, list) else [config.callbacks_class]
        for name in _RUNNER_CALLBACKS:
            stock = getattr(RLlibCallback, name)
            if any(getattr(cls, name, stock) is not stock for cls in classes):
                warn(f"{PLACE}callbacks_class: the fast path never calls {name}; it does call on_train_result")
