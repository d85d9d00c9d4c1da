format: 1
name: study
scenario:
  problem: custom
  env: relay:Relay
  args: {}
  metrics: [delay_s]
  max_steps: null
  reuse: false
  split_args: {}
schemes:
- name: mine
  learner: bandit:Bandit
  args: {step: 0.1}
  observation: own
  actions: own
  allocation: joint
  polls: false
  search:
    args.step:
      uniform: [0.01, 0.9]
  training:
    episodes: 8
    checkpoints: 1
    batch_size: 8
    hidden: [4]
    learning_starts: 8
    parallel_episodes: 4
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
    learning_rate: 0.0005
    batch_size: 8
    steps_per_update: null
    hidden: [4]
    discount: 0.99
    epsilon_start: 1.0
    epsilon_decay: null
    epsilon_end: 0.05
    replay_size: 100000
    learning_starts: 8
    random_start: false
    target_every: 100
    loss: mse
    parallel_episodes: 4
    sampler: fast
    compile: false
    rllib: {}
    normalise: steady
    reward_limit: 100.0
    soft_clip_j: 3.0
- {name: emptiest, policy: 'relay:Emptiest', allocation: joint, polls: false}
- name: greedy
  policy: greedy
  args: {evaluations: 200}
  allocation: joint
  polls: false
seeds: [0, 1]
evaluation: {test_episodes: 3, validation_episodes: 2, tolerance: 0.0001}
sweep: {}
search:
  space:
    training.learning_rate:
      loguniform: [0.0001, 0.01]
  keep: best
  samples: 2
  seed: 0
  scheduler: fifo
  reduction_factor: 3.0
