# Trains the twin network under budgets; results/policies/twin_ddqn_battery comes from it.
format: 1
scenario: battery
schemes: [twin_ddqn, myopic, optimal]
seeds: [0, 1, 2]
training: {episodes: 80, checkpoints: 4}
evaluation: {validation_episodes: 40}
