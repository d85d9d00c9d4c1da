format: 1
name: paper
include:
  twin_vs_no_twin:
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
      users: 6
      slots: 100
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
        episodes: 1000
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 1000
        steps_per_update: null
        hidden: [128, 128]
        discount: 0.8
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - name: no_twin
      algorithm: ddqn
      network: mlp
      observation: paper
      actions: paper
      allocation: alternating
      polls: true
      training:
        episodes: 1000
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 1000
        steps_per_update: null
        hidden: [128, 128]
        discount: 0.8
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - name: twin_ddqn
      algorithm: ddqn
      network: twin
      observation: twin
      actions: full
      allocation: joint
      polls: false
      training:
        episodes: 20
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 128
        steps_per_update: 12
        hidden: [32, 32]
        discount: 0.995
        epsilon_start: 0.005
        epsilon_decay: 0.0001
        epsilon_end: 0.005
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 10
        loss: huber
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - {name: myopic, policy: myopic, allocation: joint, polls: false}
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0, 1, 2]
    evaluation:
      test_episodes: 50
      validation_episodes: 10
      select_by: null
      tolerance: 0.0001
      sweep: {}
      trace: []
    sweep:
      scenario.task_mbit: [50.0, 100.0, 150.0]
      scenario.poll_bits: [10000.0, 100000.0, 1000000.0]
    search:
      space: {}
      keep: all
      samples: 8
      repeats: 1
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  energy_vs_deviation:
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
      users: 6
      slots: 100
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
        episodes: 1000
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 1000
        steps_per_update: null
        hidden: [128, 128]
        discount: 0.8
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - name: paper_dqn
      algorithm: dqn
      network: mlp
      observation: paper
      actions: paper
      allocation: alternating
      polls: false
      training:
        episodes: 1000
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 1000
        steps_per_update: null
        hidden: [128, 128]
        discount: 0.8
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 200
        loss: mse
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - name: twin_ddqn
      algorithm: ddqn
      network: twin
      observation: twin
      actions: full
      allocation: joint
      polls: false
      training:
        episodes: 20
        continue_to: null
        checkpoints: 10
        learning_rate: 0.001
        critic_learning_rate: null
        batch_size: 128
        steps_per_update: 12
        hidden: [32, 32]
        discount: 0.995
        epsilon_start: 0.005
        epsilon_decay: 0.0001
        epsilon_end: 0.005
        replay_size: 100000
        learning_starts: 1000
        random_start: false
        target_every: 10
        loss: huber
        parallel_episodes: 10
        sampler: fast
        compile: true
        rllib: {}
        soft_clip_j: 3.0
    - {name: myopic, policy: myopic, allocation: joint, polls: false}
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0, 1, 2]
    evaluation:
      test_episodes: 50
      validation_episodes: 10
      select_by: null
      tolerance: 0.0001
      sweep: {}
      trace: []
    sweep:
      scenario.deviation_hz: [-1000000000.0, 0.0, 1000000000.0]
      scenario.task_mbit: [100.0]
    search:
      space: {}
      keep: all
      samples: 8
      repeats: 1
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
