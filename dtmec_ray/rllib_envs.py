"""Registering the envs with RLlib."""

from typing import Any

PARALLEL_ID = "dtmec_ray/FleetParallel-v0"


def register_with_rllib() -> None:
    """Make `dtmec_ray/Diten-v0`, `Fleet-v0` and the multi-agent `FleetParallel-v0` known to RLlib on every node.

    `env_config` holds their keyword arguments.

    >>> with dtmec_ray.embedded_ray(cpus=1):
    ...     from ray.rllib.algorithms.ppo import PPOConfig
    ...     dtmec_ray.register_with_rllib()
    ...     config = PPOConfig().environment("dtmec_ray/Diten-v0", env_config={"scenario": {"slots": 5}})
    ...     print(config.env_runners(num_env_runners=0).build_algo().env_runner.env.single_action_space.n)
    27
    """
    from ray.tune.registry import register_env

    from dtmec_ray.problems.diten.envs import single as diten
    from dtmec_ray.problems.fleet.envs import single as fleet

    register_env(diten.ENV_ID, diten.RllibDitenEnv)
    register_env(fleet.ENV_ID, lambda keys: fleet.FleetEnv(**keys))
    register_env(PARALLEL_ID, _parallel)


def _parallel(keys: Any) -> Any:
    from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv

    from dtmec_ray.problems.fleet.envs.parallel import FleetParallelEnv

    return ParallelPettingZooEnv(FleetParallelEnv(**keys))
