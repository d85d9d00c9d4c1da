# The paper's method at full size and a small training budget, beside the baselines and the optimum.
format: 1
scenario: {base: paper}
schemes:
  - paper_ddqn
  - paper_dqn
  - {name: twin_ddqn, training: {episodes: 30}}
  - local
  - greedy
  - random
  - myopic
  - optimal
seeds: [0, 1]
training: {episodes: 120, batch_size: 128, steps_per_update: 12, checkpoints: 3}
evaluation: {test_episodes: 20}
sweep:
  training.learning_rate: [1e-3, 1e-4]
