"""From our settings to an RLlib `AlgorithmConfig`."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import safetensors.torch
from ray.rllib.core.rl_module.rl_module import RLModuleSpec

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import InputError
from dtmec_ray.learning import rllib_keys
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.algorithm import PLACE, TrialSetup, algorithm_for, require_fit
from dtmec_ray.learning.policy_files import DUELING, PolicyFiles, PolicyMetadata
from dtmec_ray.learning.policy_network import PolicyNetwork
from dtmec_ray.learning.runner import RolloutRunner, envs_for
from dtmec_ray.user_code.location import guarded
from dtmec_ray.user_code.plugins import Plugin


def algorithm_config(world: BaseWorld, agent: AgentConfig, training: Training, seed: int) -> Any:
    """The config of one trial: one process and one thread, with sampling and learning in turn."""
    # The problem says what there is to learn from, and the algorithm whether it can.
    learning = problem_of(world.scenario).learning
    algorithm = algorithm_for(agent, training, learning)
    env_config = {"scenario": world, **agent.env_keys, **learning.env_keys(training.model_dump())}
    envs = learning.envs(env_config)
    network = learning.networks.get(str(agent.network))
    require_fit(agent.algorithm_name, algorithm, learning, envs.spaces)
    envs.require_fit(any_size=network is not None and network.any_size, fast=algorithm.fast)
    if agent.is_sampled and not algorithm.stochastic:
        raise InputError(f"act: sampled needs a stochastic policy, as of ppo, mappo or sac; {agent.name} has none")
    setup = TrialSetup(agent, training, seed, envs.spaces)

    # The algorithm's defaults, or those of the user's class.
    config = algorithm.new_config(setup)
    class_keys: dict[str, Any] = {}
    readable = set(algorithm.rllib_keys)
    if isinstance(agent.algorithm, Plugin):
        rllib_class = type(config)
        config = guarded(agent.algorithm.reference, agent.algorithm.load())
        class_keys, readable = rllib_keys.of_own_class(agent.algorithm.reference, config, rllib_class, algorithm)

    # The study's training keys.
    config.environment(None if algorithm.fast else learning.stock_env, env_config=env_config, disable_env_checking=True)
    config.env_runners(num_env_runners=0).learners(num_learners=0).debugging(seed=seed, log_sys_usage=False)
    if algorithm.fast:
        config.env_runners(env_runner_cls=RolloutRunner)
    least_steps = 1 if algorithm.fast else world.steps
    config.reporting(min_sample_timesteps_per_iteration=least_steps, min_time_s_per_iteration=None)
    config.training(
        lr=training.learning_rate, gamma=training.discount, train_batch_size_per_learner=training.batch_size
    )
    if "critic_learning_rate" not in algorithm.unread_training:
        config.critic_lr = training.critic_learning_rate
    algorithm.apply_training(config, setup)

    # RLlib's own keys: what the user's class sets, and then `training.rllib`.
    keys = rllib_keys.without_study_keys(class_keys, config, training.rllib)
    keys |= rllib_keys.usable_keys(training.rllib, config, algorithm, readable, PLACE)
    if "env_config" in keys:
        rllib_keys.check_inner("env_config", keys["env_config"], learning.open_env_keys(fast=algorithm.fast))
    for_module = algorithm.apply_rllib(config, dict(keys), setup)
    if envs.takes_turns and (for_module.get("joint") or keys.get("n_step", 1) > 1):
        needs = "maddpg and matd3 need" if for_module.get("joint") else f"{PLACE}n_step needs"
        raise InputError(f"the env's agents act in turn, and {needs} them all to act at each step")
    rllib_keys.warn_of_unread_keys(setup, algorithm, learning, keys, config)

    model_config = {"network": network or agent.network, "spaces": envs.spaces, "training": training, "seed": seed}
    spec = RLModuleSpec(module_class=algorithm.module, model_config=model_config | for_module)
    return config.rl_module(rl_module_spec=spec)


def policy_of(module: Any, world: BaseWorld, agent: AgentConfig, origin: dict[str, Any]) -> PolicyFiles:
    """A module's present weights as a saved policy."""
    network = DUELING if module.model_config["network"] == DUELING else agent.network
    metadata = PolicyMetadata(
        network=network.reference if isinstance(network, Plugin) else network,
        hidden=module.settings.hidden,
        origin=origin,
        outputs=module.outputs_wanted,
        act="sampled" if agent.is_sampled else None,
        problem=world.scenario.problem,
        sizes=module.spaces.trained_sizes(),
        **agent.env_keys,
    )
    weights = module.saved_weights(is_sampled=agent.is_sampled)
    return PolicyFiles(metadata, safetensors.torch.save(weights), network)


def untrained_policy(world: BaseWorld, agent: AgentConfig, training: Training) -> PolicyFiles:
    with without_notices():
        spec = algorithm_config(world, agent, training, 0).rl_module_spec
        spec.observation_space, spec.action_space = spec.model_config["spaces"].gym_spaces()
        return policy_of(spec.build(), world, agent, {})


def check_trial(world: BaseWorld, agent: AgentConfig, training: Training) -> None:
    """Raise `InputError` for a network or settings with which a trial could not start. Needs no running Ray."""
    try:
        with without_notices():
            config = algorithm_config(world, agent, training, 0)
            model_config = config.rl_module_spec.model_config
            PolicyNetwork(model_config["network"], model_config["spaces"], training.hidden, model_config.get("outputs"))
            envs_for(config)
            config.validate()
    except InputError:
        raise
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f"RLlib refuses these settings: {error}") from error


@contextlib.contextmanager
def without_notices() -> Iterator[None]:
    """Hide RLlib's log messages. The trials write the same messages to the run's log."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
