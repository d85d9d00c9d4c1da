"""Which keys of RLlib's configs each way of training reads. Any other is refused, so that none is ignored."""

from collections.abc import Mapping
from typing import Any

from dtmec_ray.errors import InputError, warn
from dtmec_ray.inputs.schema import suggestion

_ALL = {"lr", "gamma", "grad_clip", "grad_clip_by", "seed", "log_level", "env_config", "callbacks_class"}
_DQN = {
    "double_q", "dueling", "n_step", "replay_buffer_config", "target_network_update_freq", "tau", "td_error_loss_fn",
}  # fmt: skip
_STOCK = {
    "train_batch_size_per_learner", "rollout_fragment_length", "batch_mode", "num_envs_per_env_runner", "explore",
    "min_sample_timesteps_per_iteration", "min_time_s_per_iteration", "torch_skip_nan_gradients",
}  # fmt: skip
_POLICY = {"num_epochs", "minibatch_size", "shuffle_batch_per_epoch", "entropy_coeff", "vf_loss_coeff"}
_KL = {"clip_param", "use_kl_loss", "kl_coeff", "kl_target"}
_VTRACE = {"vtrace_clip_rho_threshold", "vtrace_clip_pg_rho_threshold", "broadcast_interval"}
_QUEUE = {"use_circular_buffer", "circular_buffer_num_batches", "circular_buffer_iterations_per_batch"}
READ = {
    "fast": _ALL | _DQN,
    "stock": _ALL | _DQN | _STOCK | {"num_steps_sampled_before_learning_starts", "training_intensity"},
    "ppo": _ALL | _STOCK | _POLICY | _KL | {"lambda_", "use_critic", "vf_clip_param"},
    "impala": _ALL | _STOCK | _POLICY | _VTRACE | {"learner_queue_size"},
    "appo": _ALL | _STOCK | _POLICY | _VTRACE | _KL | _QUEUE | {"target_network_update_freq", "tau"},
    "mappo": _ALL | {"num_epochs", "entropy_coeff", "vf_loss_coeff", "vf_clip_param", "clip_param", "lambda_"},
    "sac": _ALL - {"lr", "grad_clip", "grad_clip_by"} | {"tau", "initial_alpha", "target_entropy", "n_step"},
}
HARDWARE = {"num_gpus", "num_gpus_per_learner", "num_gpus_per_env_runner", "local_gpu_idx"}
PROCESSES = {"num_env_runners", "num_learners", "evaluation_num_env_runners", "num_aggregator_actors_per_learner"}
# Keys that are read only if another is on.
_NEEDS = {
    "grad_clip_by": "grad_clip",
    "kl_coeff": "use_kl_loss",
    "kl_target": "use_kl_loss",
    "vf_clip_param": "use_critic",
}
# Settings that say what is so anyway.
_ALREADY = {"noisy": False, "num_atoms": 1, "use_gae": True, "vtrace": True, "framework_str": "torch"}
_OURS = {
    "epsilon": "training.epsilon_start, epsilon_decay and epsilon_end",
    **dict.fromkeys(("lr", "actor_lr", "critic_lr", "alpha_lr"), "training.learning_rate"),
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
_NAMES = {"fast": "the fast path", "stock": "RLlib's stock DQN with our module"}


def usable_keys(keys: Mapping[str, Any], config: Any, path: str, place: str, own: set[str]) -> dict[str, Any]:
    """Those of `keys` that are to be set on `config`. `own` are further keys that the user's code reads."""
    usable = {}
    for key, value in keys.items():
        if key in PROCESSES:
            if value:
                raise InputError(f"{place}{key}: a trial is one process; the cores go to running trials side by side")
        elif key in HARDWARE:
            if value:
                warn(f"{place}{key}: has no effect, since trials run on one CPU each")
        elif key in READ[path] | own:
            if (other := _NEEDS.get(key)) and not keys.get(other, getattr(config, other)):
                raise InputError(f"{place}{key}: has no effect without {other}")
            usable[key] = value
        elif not hasattr(config, key):
            raise InputError(f"{place}{key}: unknown key; {suggestion(key, sorted(READ[path]))}")
        elif key not in _ALREADY or value != _ALREADY[key]:
            stock = "training.sampler: stock" if path == "fast" and key in READ["stock"] else ""
            instead = _OURS.get(key, stock) or f"one of {', '.join(sorted(READ[path]))}"
            raise InputError(f"{place}{key}: {_NAMES.get(path, path)} does not read it; use {instead}")
    return usable


def check_inner(key: str, value: Any, read: set[str], place: str) -> None:
    """The same for a key whose value is a mapping."""
    if not isinstance(value, Mapping):
        raise InputError(f"{place}{key}: expected keys with values, not {value!r:.40}")
    for inner in value:
        if inner not in read:
            raise InputError(f"{place}{key}.{inner}: is not read here; {suggestion(str(inner), sorted(read))}")
