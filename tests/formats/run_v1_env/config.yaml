format: 1
name: study
scenario:
  problem: custom
  env: relay:Relay
  args: {}
  metrics: [delay_s]
  max_steps: null
schemes:
- name: ppo
  algorithm: ppo
  network: mlp
  observation: own
  actions: own
  allocation: joint
  polls: false
  training:
    episodes: 8
    checkpoints: 1
    learning_rate: 0.001
    batch_size: 8
    steps_per_update: null
    hidden: [4]
    discount: 0.99
    epsilon_start: 0.95
    epsilon_decay: 0.0001
    epsilon_end: 0.3
    replay_size: 100000
    learning_starts: 8
    target_every: 200
    loss: mse
    soft_clip_j: 3.0
    parallel_episodes: 8
    sampler: fast
    rllib: {}
- name: ddqn
  algorithm: ddqn
  network: mlp
  observation: own
  actions: own
  allocation: joint
  polls: false
  training:
    episodes: 8
    checkpoints: 1
    learning_rate: 0.001
    batch_size: 8
    steps_per_update: null
    hidden: [4]
    discount: 0.99
    epsilon_start: 1.0
    epsilon_decay: 0.0001
    epsilon_end: 0.05
    replay_size: 100000
    learning_starts: 8
    target_every: 100
    loss: huber
    soft_clip_j: 3.0
    parallel_episodes: 4
    sampler: fast
    rllib: {}
- name: capitals
  algorithm: DQN
  network: mlp
  observation: own
  actions: own
  allocation: joint
  polls: false
  training:
    episodes: 8
    checkpoints: 1
    learning_rate: 0.001
    batch_size: 8
    steps_per_update: null
    hidden: [4]
    discount: 0.99
    epsilon_start: 0.95
    epsilon_decay: 0.0001
    epsilon_end: 0.3
    replay_size: 100000
    learning_starts: 8
    target_every: 200
    loss: mse
    soft_clip_j: 3.0
    parallel_episodes: 4
    sampler: fast
    rllib: {}
- {name: emptiest, policy: 'relay:Emptiest', allocation: joint, polls: false}
- {name: random, policy: random, allocation: joint, polls: false}
seeds: [0]
evaluation: {test_episodes: 3, validation_episodes: 2, tolerance: 0.0001}
sweep: {}
search:
  space: {}
  samples: 8
  seed: 0
  scheduler: fifo
  reduction_factor: 3.0
