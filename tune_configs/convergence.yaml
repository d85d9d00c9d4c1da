# The paper's Fig. 5: convergence of Double-DQN at three learning rates.
format: 1
schemes:
  - {name: paper_ddqn, training: {checkpoints: 10}}
  - {name: twin_ddqn, training: {episodes: 20}}
  - myopic
  - optimal
seeds: [0, 1, 2, 3, 4, 5, 6, 7]
sweep:
  training.learning_rate: [1e-2, 1e-3, 1e-4]
