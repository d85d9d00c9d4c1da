format: 1
name: study
include:
  env:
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
        continue_to: null
        checkpoints: 1
        learning_rate: 0.0005
        critic_learning_rate: null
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
        compile: true
        rllib: {}
        normalise: steady
        reward_limit: 100.0
    - {name: emptiest, policy: 'relay:Emptiest', allocation: joint, polls: false}
    seeds: [0]
    evaluation:
      test_episodes: 3
      validation_episodes: 2
      select_by: null
      tolerance: 0.0001
      sweep: {}
      trace: []
    sweep: {}
    search:
      space: {}
      keep: best
      samples: 2
      repeats: 1
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  paper:
    scenario:
      problem: diten
      bandwidth_hz: 100000000.0
      ref_gain: 0.001
      ground_exponent: 2.0
      air_channel: free_space
      carrier_hz: 2000000000.0
      noise_w: 1.0e-09
      miss_penalty_j: 100.0
      user_max_power_w: 1.0
      user_max_cpu_hz: 6000000000.0
      user_kappa: 1.0e-28
      device_max_cpu_hz: 8000000000.0
      device_kappa: 5.0e-29
      uav_max_power_w: 2.0
      uav_max_cpu_hz: 10000000000.0
      uav_kappa: 1.0e-26
      uav_altitude_m: 500.0
      uav_speed_mps: 20.0
      start_cpu_share: 0.5
      poll_bits: 0.0
      user_budget_j: null
      device_budget_j: null
      uav_budget_j: null
      uav_fly_power_w: 0.11
      uav_hover_power_w: 0.08
      users: 2
      slots: 5
      task_mbit: 100.0
      task_spread: 0.2
      task_cycles_per_bit: [10.0, 50.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: null
      region: null
      base_station_xy: null
      devices:
      - [960.0, 240.0]
      - [60.0, 10.0]
      - [1220.0, 820.0]
      - [910.0, 660.0]
      - [820.0, 840.0]
      - [1220.0, 0.0]
      - [1290.0, 30.0]
      - [1090.0, 160.0]
      - [1290.0, 490.0]
      - [450.0, 380.0]
      hover_points:
        grid: [5, 3]
        clusters: null
        step_m: null
      user_positions: null
      traces: null
      mean_speed_mps: 1.5
      speed_memory: 0.99
      heading_memory: 0.95
      speed_noise_mps: 0.5
      heading_noise_rad: 0.5
      vary: {}
      turn_s: 2.0
      slot_s: null
      uav_start: 0
    schemes:
    - name: paper_ddqn
      algorithm: ddqn
      network: mlp
      observation: paper
      actions: paper
      allocation: alternating
      polls: false
      training:
        episodes: 8
        continue_to: null
        checkpoints: 1
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 8
        steps_per_update: null
        hidden: [4]
        discount: 0.8
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 8
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - {name: greedy, policy: greedy, allocation: alternating, polls: false}
    seeds: [0]
    evaluation:
      test_episodes: 3
      validation_episodes: 2
      select_by: null
      tolerance: 0.0001
      sweep: {}
      trace: []
    sweep: {}
    search:
      space: {}
      keep: all
      samples: 8
      repeats: 1
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  fleet:
    scenario:
      problem: fleet
      bandwidth_hz: 1000000.0
      ref_gain: 0.0001
      ground_exponent: 3.5
      air_channel: urban
      carrier_hz: 2000000000.0
      noise_w: 1.0e-13
      miss_penalty_j: 5.0
      user_max_power_w: 0.1
      user_max_cpu_hz: 1500000000.0
      user_kappa: 1.0e-27
      device_max_cpu_hz: 3000000000.0
      device_kappa: 1.0e-28
      uav_max_power_w: 0.5
      uav_max_cpu_hz: 5000000000.0
      uav_kappa: 1.0e-28
      uav_altitude_m: 100.0
      uav_speed_mps: 30.0
      uav_channels: 5
      sharing: seats
      offloading: binary
      latency_weight_w: 0.2
      flight_weight: 0.002
      rotor: {blade_power_w: 79.856, induced_power_w: 88.628, tip_speed_mps: 120.0,
        induced_speed_mps: 4.03, drag_ratio: 0.6, air_density_kg_m3: 1.225, solidity: 0.05,
        disc_area_m2: 0.503}
      users: 3
      slots: 4
      task_mbit: 4.0
      task_spread: 0.5
      task_cycles_per_bit: [200.0, 500.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: [120.0, 120.0]
      region: null
      base_station_xy: null
      devices:
        grid: [2, 2]
        clusters: null
        step_m: null
      hover_points:
        grid: [3, 3]
        clusters: null
        step_m: null
      user_positions: null
      traces: null
      mean_speed_mps: 5.0
      speed_memory: 0.99
      heading_memory: 0.95
      speed_noise_mps: 0.5
      heading_noise_rad: 0.5
      vary: {}
      uavs: 2
      slot_s: 2.0
      uav_start: 0
      fading: null
    schemes:
    - name: mappo
      algorithm: mappo
      network: mlp
      observation: raw
      actions: discrete
      allocation: joint
      polls: false
      training:
        episodes: 8
        continue_to: null
        checkpoints: 1
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 8
        steps_per_update: null
        hidden: [4]
        discount: 0.95
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 8
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 32
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - {name: kmeans, policy: kmeans, allocation: joint, polls: false}
    seeds: [0]
    evaluation:
      test_episodes: 3
      validation_episodes: 2
      select_by: null
      tolerance: 0.0001
      sweep: {}
      trace: []
    sweep: {}
    search:
      space: {}
      keep: all
      samples: 8
      repeats: 1
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
