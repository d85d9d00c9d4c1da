"""The same as `returns` on envs that had no part in choosing the defaults."""

from benchmarks.returns import Case, table

MIXED_ACTIONS = "tests.samples.learning.server_and_power.hybrid:Hybrid"
CASES = [
    Case("LunarLander-v3", "ppo", 800, seeds=3, test_episodes=50),
    Case("LunarLander-v3", "ddqn", 400, most_env_steps=100_000, seeds=3, test_episodes=50),
    Case("InvertedPendulum-v5", "ppo", 600, perfect_return=1000, seeds=3, test_episodes=20),
    # Episodes grow a hundredfold once the pole stands, so a rare checkpoint would then lie beyond the last step.
    *(
        Case("InvertedPendulum-v5", scheme, 960, 50_000, perfect_return=1000, checkpoints=80, seeds=3, test_episodes=20)
        for scheme in ("sac", "td3", "ddpg")
    ),
    # An episode has one step.
    *(
        Case(MIXED_ACTIONS, scheme, episodes, seeds=3, validation_episodes=300, test_episodes=2000)
        for scheme, episodes in (("ppo", 4000), ("td3", 10_000))
    ),
]


def measure():
    return {"other_returns": table(CASES)}
