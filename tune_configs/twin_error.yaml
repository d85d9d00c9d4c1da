# What a wrong twin costs, against the error's spread and the period of synchronisation; 15 minutes on 2 cores.
format: 1
scenario: stale_twin
schemes:
  - {name: paper_ddqn, training: {episodes: 120, batch_size: 128, steps_per_update: 12, checkpoints: 2}}
  - {name: lookahead_joint, policy: lookahead, allocation: joint}
  - {name: lookahead_margin, policy: lookahead, allocation: margin}
  - {name: myopic_robust, policy: myopic, allocation: robust}
  - {name: lookahead_robust, policy: lookahead, allocation: robust}
  - {name: twin_ddqn_robust, base: twin_ddqn, allocation: robust, training: {checkpoints: 2}}
seeds: [0, 1, 2]
evaluation: {test_episodes: 30}
include:
  spread:
    sweep: {scenario.twin_error.spread: [0, 0.05, 0.1, 0.2]}
  period:
    sweep: {scenario.twin_error.sync_slots: [1, 2, 5, 10, 20, 100]}
