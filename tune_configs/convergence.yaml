# The paper's Fig. 5: convergence of Double-DQN at three learning rates.
format: 1
schemes: [paper_ddqn, {name: twin_ddqn, training: {episodes: 30}}, myopic, optimal]
seeds: [0, 1, 2]
training: {checkpoints: 10}
sweep:
  training.learning_rate: [1e-2, 1e-3, 1e-4]
