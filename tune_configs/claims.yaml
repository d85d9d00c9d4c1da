# The paper's three savings at the laptop budget, with enough seeds for a verdict.
format: 1
schemes:
  - paper_ddqn
  - paper_dqn
  - fixed_cpu
  - greedy
  - local
  # The paper's pipeline with a perfect association: the best at the `fixed` costs on which its learner trains.
  - {name: optimal_alternating, base: optimal, allocation: alternating}
  - optimal
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19,
        20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 36, 37, 38, 39]
training: {episodes: 300, batch_size: 128, checkpoints: 5}
evaluation: {test_episodes: 100}
