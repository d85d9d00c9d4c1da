"""From our settings to an RLlib `AlgorithmConfig`."""

import logging
import math
from typing import Any

import numpy as np
from ray.rllib.algorithms.appo import APPOConfig
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.impala import IMPALAConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer
from ray.rllib.utils.replay_buffers.prioritized_episode_buffer import PrioritizedEpisodeReplayBuffer

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin, guarded
from dtmec_ray.inputs.schema import suggestion
from dtmec_ray.learning.fast import FastDQN, LeanLearner
from dtmec_ray.learning.fleet_config import MODULES, fleet_config
from dtmec_ray.learning.modules import MaskedActorCriticModule, MaskedDQNModule
from dtmec_ray.learning.networks import MaskedQ
from dtmec_ray.learning.policy_files import DUELING
from dtmec_ray.learning.replay import ArrayReplay, PrioritisedReplay
from dtmec_ray.learning.rllib_keys import check_inner, usable_keys
from dtmec_ray.learning.runner import RolloutRunner, arena_for
from dtmec_ray.learning.settings import Agent, Training
from dtmec_ray.model.layout import TRIED_DRAWS
from dtmec_ray.model.world import World
from dtmec_ray.problems.diten.envs.single import ScoredDitenEnv
from dtmec_ray.problems.fleet.envs.single import FleetEnv

_PLACE = "training.rllib."
# APPO's config is an IMPALA config too, so it comes first.
_FAMILIES = {"dqn": DQNConfig, "ppo": PPOConfig, "appo": APPOConfig, "impala": IMPALAConfig}
_UNIFORM, _PRIORITISED = "EpisodeReplayBuffer", "PrioritizedEpisodeReplayBuffer"


class _Seeded:
    """For RLlib's buffers, which the config's seed does not reach by itself."""

    def __init__(self, capacity: int, *, seed: int, **kwargs: Any) -> None:
        super().__init__(capacity, **kwargs)  # type: ignore[call-arg]
        self.rng = np.random.default_rng(seed)


class SeededEpisodeReplay(_Seeded, EpisodeReplayBuffer):
    pass


class SeededPrioritisedReplay(_Seeded, PrioritizedEpisodeReplayBuffer):
    pass


def algorithm_config(world: World, agent: Agent, training: Training, seed: int) -> Any:
    """The config of one trial: one process and one thread, with sampling and learning in turn."""
    env_config = {
        "scenario": world,
        "actions": agent.actions,
        "observation": agent.observation,
        "allocation": agent.allocation,
    }
    if fleet := world.scenario.problem == "fleet":
        config, family = fleet_config(agent, training)
        env_config |= {"reward": "marginal"}  # Chosen on validation episodes.
    else:
        config, family = _blank_config(agent.algorithm, training)
        env_config |= {"reward": "shaped", "soft_clip_j": training.soft_clip_j}
    tasks = world.scenario.slots * world.scenario.users
    path = ("fast" if config.algo_class is FastDQN else "stock") if family == "dqn" else family
    in_waves = fleet or path == "fast"
    chosen, own = _own_keys(agent.algorithm, config, family, path)
    config.environment(FleetEnv if fleet else ScoredDitenEnv, env_config=env_config, disable_env_checking=True)
    config.env_runners(num_env_runners=0).learners(num_learners=0).debugging(seed=seed, log_sys_usage=False)
    config.training(
        lr=training.learning_rate, gamma=training.discount, train_batch_size_per_learner=training.batch_size
    )
    config.reporting(min_sample_timesteps_per_iteration=1 if in_waves else tasks, min_time_s_per_iteration=None)
    shape = _one_shape(arena_for(config), agent, in_waves=in_waves)
    if family == "dqn":
        _configure_dqn(config, agent, training, training.steps_per_update or shape.turns)
    elif family == "sac":
        config.lr, config.actor_lr = None, training.learning_rate
    for key in ("lr", "gamma", "train_batch_size_per_learner", "seed"):
        if key in chosen and key not in training.rllib and chosen[key] != getattr(config, key):
            raise InputError(
                f"its class sets {key} to {chosen[key]}, and the study's keys make it {getattr(config, key)}; "
                f"set it in the study alone, or repeat it as {_PLACE}{key}"
            )
        chosen.pop(key, None)
    keys = chosen | usable_keys(training.rllib, config, path, _PLACE, own)
    if "env_config" in keys:
        inner = {"reward", "savings"} if fleet else {"soft_clip_j"} | ({"reward"} if path != "fast" else set())
        check_inner("env_config", keys["env_config"], inner, _PLACE)
    buffer = keys.pop("replay_buffer_config", {})
    config.update_from_dict(keys)
    if fleet:
        config.env_config.setdefault("savings", config.env_config["reward"] != "marginal")
    model_config = {"network": agent.network, "shape": shape, "training": training, "seed": seed}
    if family == "dqn":
        _check_dqn(config, agent)
        if path == "fast":  # It has no fragments, but RLlib checks that one would hold a return.
            config.rollout_fragment_length = max(config.rollout_fragment_length, config.n_step)
        config.replay_buffer_config = _buffer(config, buffer, training, seed)
        # The learner reads `double_q` from the config and the module from here: they must agree.
        model_config |= {"double_q": config.double_q, "network": DUELING if config.dueling else agent.network}
    if family == "sac":
        _check_n_step(config)
        if not (type(config.initial_alpha) in (int, float) and config.initial_alpha > 0):
            raise InputError(f"{_PLACE}initial_alpha: expected a number above 0, not {config.initial_alpha!r:.40}")
        model_config["initial_alpha"] = config.initial_alpha
    module = MaskedDQNModule if family == "dqn" else MODULES.get(family, MaskedActorCriticModule)
    return config.rl_module(rl_module_spec=RLModuleSpec(module_class=module, model_config=model_config))


def rehearse(world: World, agent: Agent, training: Training) -> None:
    """Raise `InputError` for a network or settings with which a trial could not start. Needs no running Ray."""
    logging.disable(logging.WARNING)  # The trials repeat RLlib's notices, into the run's log.
    try:
        config = algorithm_config(world, agent, training, 0)
        MaskedQ(agent.network, config.rl_module_spec.model_config["shape"], training.hidden)
        arena_for(config)
        config.validate()
    except InputError:
        raise
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f"RLlib refuses these settings: {error}") from error
    finally:
        logging.disable(logging.NOTSET)


def _one_shape(episodes: Any, agent: Agent, *, in_waves: bool) -> Any:
    """The env's shape, if the keys that its scenario varies leave that as the network needs it."""
    instances = [episodes.draw("train", number) for number in range(TRIED_DRAWS if episodes.world.scenario.vary else 0)]
    shapes = [episodes.shape_of(instance) for instance in instances]
    if agent.network == "mixture" and in_waves:
        sizes: set[Any] = {shape.features for shape in shapes}
    else:
        sizes = {(shape, in_waves or instance.slots) for shape, instance in zip(shapes, instances, strict=True)}
    if len(sizes) > 1:
        raise InputError(
            "scenario.vary: only the mixture network, on the fast path, trains on episodes of several sizes"
        )
    return episodes.shape


def _blank_config(algorithm: str | Plugin, training: Training) -> tuple[Any, str]:
    """The config, and the family of algorithms that it belongs to."""
    if isinstance(algorithm, Plugin):
        cls = algorithm.load()
        for family, base in _FAMILIES.items():
            if issubclass(cls, base):
                return guarded(algorithm.reference, cls), family
        raise InputError(
            f"{algorithm.reference} does not fit our modules, which need an RLlib AlgorithmConfig that extends "
            + ", ".join(base.__name__ for base in _FAMILIES.values())
        )
    if algorithm in ("ddqn", "dqn"):
        return DQNConfig(algo_class=FastDQN if training.sampler == "fast" else None), "dqn"
    if (family := algorithm.lower()) not in _FAMILIES or family == "dqn":
        raise InputError(f"unknown algorithm '{algorithm}'; {suggestion(algorithm, ['ddqn', *_FAMILIES])}")
    config = _FAMILIES[family]()
    config.minibatch_size = config.minibatch_size and min(config.minibatch_size, training.batch_size)
    if family == "ppo":
        # RLlib caps the squared error at 10, so a critic that is more than 3.2 off gets no gradient.
        config.vf_clip_param = math.inf
    return config, family


def _own_keys(algorithm: str | Plugin, config: Any, family: str, path: str) -> tuple[dict[str, Any], set[str]]:
    """What a user's config class sets, checked like `training.rllib`, and the keys that only its own code reads."""
    base: Any = _FAMILIES.get(family)
    if not isinstance(algorithm, Plugin) or type(config) is base:
        return {}, set()
    written: dict[str, Any] = {}

    class Listener(base):
        """Stands between the user's class and RLlib's, to see also a key that is set to its default."""

        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            written.clear()

        def __setattr__(self, key: str, value: Any) -> None:
            written[key] = value
            super().__setattr__(key, value)

    type("Heard", (type(config), Listener), {})()
    stock = base()
    own = set(vars(config)) - set(vars(stock))
    learner = config.learner_class is not stock.learner_class
    if learner or config.algo_class is not stock.algo_class:
        own |= set(vars(config))  # Its own code may read any.
    if batch := written.pop("_train_batch_size_per_learner", None):
        written["train_batch_size_per_learner"] = batch
    # Classes and functions, such as callbacks and connectors, take effect as they are.
    plain = {key: value for key, value in written.items() if not key.startswith("_") and not callable(value)}
    return usable_keys(plain, config, path, f"{algorithm.reference} sets ", own), own


def _configure_dqn(config: Any, agent: Agent, training: Training, stride: int) -> None:
    config.training(
        double_q=agent.algorithm != "dqn",
        dueling=False,
        n_step=1,
        grad_clip=None,
        td_error_loss_fn=training.loss,
        target_network_update_freq=training.target_every * stride,
        num_steps_sampled_before_learning_starts=training.learning_starts,
    )
    config.env_runners(rollout_fragment_length=stride)
    if config.algo_class is FastDQN:
        config.env_runners(env_runner_cls=RolloutRunner).learners(learner_class=LeanLearner)


def _check_dqn(config: Any, agent: Agent) -> None:
    for key in ("dueling", "double_q"):
        if type(getattr(config, key)) is not bool:
            raise InputError(f"{_PLACE}{key}: expected true or false, not {getattr(config, key)!r:.40}")
    if config.dueling and agent.network != "mlp":
        raise InputError(f"{_PLACE}dueling: only the network mlp can be given dueling heads")
    if config.algo_class is FastDQN:
        _check_n_step(config)


def _check_n_step(config: Any) -> None:
    if type(config.n_step) is not int or config.n_step < 1:
        raise InputError(f"{_PLACE}n_step: expected a whole number of 1 or above, not {config.n_step!r:.40}")


def _buffer(config: Any, given: Any, training: Training, seed: int) -> dict[str, Any]:
    key = "replay_buffer_config"
    fast, kind = config.algo_class is FastDQN, given.get("type", _UNIFORM) if isinstance(given, dict) else _UNIFORM
    kind = getattr(kind, "__name__", str(kind)).rpartition(".")[2]
    if kind not in (_UNIFORM, _PRIORITISED) and not fast:
        return {"capacity": training.replay_size, **given}  # The user's own buffer, which reads what it likes.
    check_inner(key, given, {"type", "capacity", "alpha", "beta"}, _PLACE)
    if kind not in (_UNIFORM, _PRIORITISED):
        raise InputError(
            f"{_PLACE}{key}.type: expected {_UNIFORM} or {_PRIORITISED}, not {kind}; others need sampler: stock"
        )
    if kind == _UNIFORM and (extra := {"alpha", "beta"} & set(given)):
        raise InputError(f"{_PLACE}{key}.{min(extra)}: has no effect without type: {_PRIORITISED}")
    keys: dict[str, Any] = {"capacity": training.replay_size}
    keys |= {"alpha": 0.6, "beta": 0.4} if kind == _PRIORITISED else {}
    for name in keys:
        keys[name] = value = given.get(name, keys[name])
        sound = (
            type(value) is int and value > 0 if name == "capacity" else type(value) in (int, float) and 0 <= value <= 1
        )
        if not sound:
            wanted = "a whole number above 0" if name == "capacity" else "a number from 0 to 1"
            raise InputError(f"{_PLACE}{key}.{name}: expected {wanted}, not {value!r:.40}")
    classes = (ArrayReplay, PrioritisedReplay) if fast else (SeededEpisodeReplay, SeededPrioritisedReplay)
    cls = classes[kind == _PRIORITISED]
    return {"type": f"{cls.__module__}.{cls.__name__}", "seed": seed} | keys
