"""Checking users' keys for RLlib. A key that a trial would ignore gets an error or a warning."""

from collections.abc import Mapping
from typing import Any

from ray.rllib.callbacks.callbacks import RLlibCallback

from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.learning import LearningSetup
from dtmec_ray.core.training import Training
from dtmec_ray.errors import InputError, warn
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.algorithm import PLACE, Algorithm, TrialSetup

HARDWARE = {"num_gpus", "num_gpus_per_learner", "num_gpus_per_env_runner", "local_gpu_idx"}
PROCESSES = {"num_env_runners", "num_learners", "evaluation_num_env_runners", "num_aggregator_actors_per_learner"}
# Keys that are read only if another is on.
_NEEDS = {
    "grad_clip_by": "grad_clip",
    "kl_coeff": "use_kl_loss",
    "kl_target": "use_kl_loss",
    "vf_clip_param": "use_critic",
}
# Settings that are accepted, since they only state what is true already.
_ALREADY = {"noisy": False, "num_atoms": 1, "use_gae": True, "vtrace": True, "framework_str": "torch"}
_OURS = {
    "epsilon": "training.epsilon_start, epsilon_decay and epsilon_end",
    **dict.fromkeys(("lr", "actor_lr", "alpha_lr"), "training.learning_rate"),
    "critic_lr": "training.critic_learning_rate",
    "hiddens": "training.hidden",
    "model": "the scheme's network, and training.hidden",
    "model_config": "the scheme's network, and training.hidden",
    "train_batch_size": "training.batch_size",
    "train_batch_size_per_learner": "training.batch_size",
    "num_steps_sampled_before_learning_starts": "training.learning_starts",
    "training_intensity": "training.steps_per_update",
    "lr_schedule": "lr, which takes a schedule",
    "entropy_coeff_schedule": "entropy_coeff, which takes a schedule",
}
_STUDY_KEYS = ("lr", "gamma", "train_batch_size_per_learner", "seed")

# For each training key, the RLlib key that overrides it.
_OVERRIDDEN_BY = {
    "learning_rate": "lr",
    "critic_learning_rate": "critic_lr",
    "discount": "gamma",
    "batch_size": "train_batch_size_per_learner",
    "loss": "td_error_loss_fn",
    "target_every": "target_network_update_freq",
    "learning_starts": "num_steps_sampled_before_learning_starts",
    "steps_per_update": "rollout_fragment_length",
    "replay_size": "replay_buffer_config.capacity",
}
# RLlib's own env runner calls these, and ours does not.
_RUNNER_CALLBACKS = (
    "on_environment_created", "on_episode_created", "on_episode_start", "on_episode_step", "on_episode_end",
    "on_sample_end",
)  # fmt: skip


def usable_keys(
    keys: Mapping[str, Any], config: Any, algorithm: Algorithm, readable: set[str], place: str
) -> dict[str, Any]:
    """The `keys` to set on `config`. `readable` lists the keys that the algorithm or the user's code reads."""
    usable = {}
    for key, value in keys.items():
        if key in PROCESSES:
            if value:
                raise InputError(f"{place}{key}: a trial is one process; the cores go to running trials side by side")
        elif key in HARDWARE:
            if value:
                warn(f"{place}{key}: has no effect, since trials run on one CPU each")
        elif key in readable:
            if (other := _NEEDS.get(key)) and not keys.get(other, getattr(config, other)):
                raise InputError(f"{place}{key}: has no effect without {other}")
            usable[key] = value
        elif not hasattr(config, key):
            raise InputError(f"{place}{key}: unknown key; {suggestion(key, sorted(algorithm.rllib_keys))}")
        elif key not in _ALREADY or value != _ALREADY[key]:
            instead = _OURS.get(key, f"one of {', '.join(sorted(algorithm.rllib_keys))}")
            if key not in _OURS and key in _stock_keys(algorithm):
                instead = "training.sampler: stock"
            reader = "the fast path" if algorithm.fast else "this algorithm"
            raise InputError(f"{place}{key}: {reader} does not read it; use {instead}")
    return usable


def _stock_keys(algorithm: Algorithm) -> frozenset[str]:
    try:
        return algorithm.for_sampler("stock").rllib_keys
    except InputError:
        return frozenset()


def of_own_class(reference: str, config: Any, base: Any, algorithm: Algorithm) -> tuple[dict[str, Any], set[str]]:
    """The checked keys that a user's subclass of RLlib's `base` sets, and the set of all keys that are read."""
    if type(config) is base:
        return {}, set(algorithm.rllib_keys)
    written = _keys_written_by(type(config), base)
    stock = base()
    own = set(algorithm.rllib_keys) | (set(vars(config)) - set(vars(stock)))
    learner = config.learner_class is not stock.learner_class
    if learner or config.algo_class is not stock.algo_class:
        own |= set(vars(config))  # Its own code may read any.
    if batch := written.pop("_train_batch_size_per_learner", None):
        written["train_batch_size_per_learner"] = batch
    # Classes and functions, such as callbacks and connectors, take effect as they are.
    plain = {key: value for key, value in written.items() if not key.startswith("_") and not callable(value)}
    return usable_keys(plain, config, algorithm, own, f"{reference} sets "), own


def _keys_written_by(users_class: Any, base: Any) -> dict[str, Any]:
    """What the user's constructor sets after RLlib's has run. Comparing two configs would miss a key at its default."""
    written: dict[str, Any] = {}

    class Recorder(base):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            written.clear()

        def __setattr__(self, key: str, value: Any) -> None:
            written[key] = value
            super().__setattr__(key, value)

    class RecordedConfig(users_class, Recorder):
        """The user's call of `super().__init__` reaches `Recorder`, and that one's reaches RLlib."""

    RecordedConfig()
    return written


def without_study_keys(class_keys: Mapping[str, Any], config: Any, rllib: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a user's class, without those that a study always sets. On those the two must agree."""
    for key in _STUDY_KEYS:
        if key in class_keys and key not in rllib and class_keys[key] != getattr(config, key):
            raise InputError(
                f"its class sets {key} to {class_keys[key]}, and the study's keys make it {getattr(config, key)}; "
                f"set it in the study alone, or repeat it as {PLACE}{key}"
            )
    return {key: value for key, value in class_keys.items() if key not in _STUDY_KEYS}


def check_inner(key: str, value: Any, read: set[str]) -> None:
    """Check a key whose value is a mapping."""
    if not isinstance(value, Mapping):
        raise InputError(f"{PLACE}{key}: expected keys with values, not {value!r:.40}")
    for inner in value:
        if inner not in read:
            raise InputError(f"{PLACE}{key}.{inner}: is not read here; {suggestion(str(inner), sorted(read))}")


def unread_keys(
    agent: AgentConfig, training: Training, algorithm: Algorithm, learning: LearningSetup, rllib: Mapping[str, Any]
) -> dict[str, str]:
    """The training keys that have no effect, each with the reason. `rllib` are the user's keys for RLlib."""
    never_read = (*algorithm.unread_training, *learning.unread_keys(agent.observation))
    unread = dict.fromkeys(never_read, f"on {agent.algorithm_name} with observation: {agent.observation}")
    inner = [f"{key}.{name}" for key, some in rllib.items() if isinstance(some, Mapping) for name in some]
    for_env = {key: f"env_config.{key}" for key in learning.env_keys(training.model_dump())}
    for key, winner in (*_OVERRIDDEN_BY.items(), ("learning_rate", "actor_lr"), *for_env.items()):
        if winner in (*rllib, *inner):
            unread.setdefault(key, f"beside {PLACE}{winner}")
    return unread


def warn_of_unread_keys(
    setup: TrialSetup, algorithm: Algorithm, learning: LearningSetup, rllib: Mapping[str, Any], config: Any
) -> None:
    """Warn about each training key that differs from its default but has no effect."""
    agent = setup.agent
    training = setup.training
    defaults = learning.training(**learning.training_defaults(agent.algorithm_name, str(agent.network)))
    changed = {key for key in type(training).model_fields if getattr(training, key) != getattr(defaults, key)}
    for key, reason in unread_keys(agent, training, algorithm, learning, rllib).items():
        if key in changed:
            warn(f"training.{key}: has no effect {reason}")
    if algorithm.fast:
        classes = config.callbacks_class if isinstance(config.callbacks_class, list) else [config.callbacks_class]
        for name in _RUNNER_CALLBACKS:
            stock = getattr(RLlibCallback, name)
            if any(getattr(cls, name, stock) is not stock for cls in classes):
                warn(f"{PLACE}callbacks_class: the fast path never calls {name}; it does call on_train_result")
