# Where the gain over the paper's method comes from, one change at a time.
format: 1
schemes:
  - paper_ddqn
  - {name: joint_allocation, base: paper_ddqn, allocation: joint}
  - {name: full_actions, base: paper_ddqn, allocation: joint, actions: full}
  - {name: twin_untrained, base: twin_ddqn, training: {episodes: 0}}
  - {name: twin_ddqn, training: {episodes: 60, checkpoints: 3}}
  - lookahead
  - optimal
seeds: [0, 1, 2]
training: {episodes: 160, batch_size: 128, steps_per_update: 12, checkpoints: 4}
evaluation: {validation_episodes: 20}
