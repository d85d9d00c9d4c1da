# Double-DQN against DQN, each tuned over what the paper leaves open, at the budget of `claims`.
format: 1
schemes: [paper_ddqn, paper_dqn]
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
training: {episodes: 300, batch_size: 128, checkpoints: 5}
evaluation: {test_episodes: 100}
search:
  keep: best
  samples: 12
  repeats: 2
  space:
    training.discount: {choice: [0.3, 0.5, 0.8, 0.9, 0.95, 0.99]}
    training.epsilon_end: {choice: [0.01, 0.05, 0.1, 0.3]}
    training.soft_clip_j: {choice: [1, 3, 10, 30]}
    training.target_every: {choice: [20, 200, 1000]}
    training.replay_size: {choice: [10000, 30000, 100000]}
    training.hidden: {choice: [[64, 64], [128, 128], [256, 128]]}
