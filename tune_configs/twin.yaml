# Trains the twin network on the paper's scenario; results/policies/twin_ddqn comes from it.
format: 1
schemes: [twin_ddqn, myopic, optimal]
seeds: [0, 1, 2]
evaluation: {validation_episodes: 20}
