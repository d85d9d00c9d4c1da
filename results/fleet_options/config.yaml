format: 1
name: fleet_options
include:
  shared:
    scenario:
      problem: fleet
      bandwidth_hz: 5000000.0
      ref_gain: 0.0001
      ground_exponent: 3.5
      air_channel: urban
      carrier_hz: 2000000000.0
      noise_w: 5.0e-13
      miss_penalty_j: 5.0
      user_max_power_w: 0.1
      user_max_cpu_hz: 1500000000.0
      user_kappa: 1.0e-27
      device_max_cpu_hz: 3000000000.0
      device_kappa: 1.0e-28
      uav_max_power_w: 2.5
      uav_max_cpu_hz: 20000000000.0
      uav_kappa: 1.0e-28
      uav_altitude_m: 100.0
      uav_speed_mps: 30.0
      uav_channels: 8
      sharing: equal
      offloading: partial
      latency_weight_w: 0.2
      flight_weight: 0.002
      rotor: {blade_power_w: 79.856, induced_power_w: 88.628, tip_speed_mps: 120.0,
        induced_speed_mps: 4.03, drag_ratio: 0.6, air_density_kg_m3: 1.225, solidity: 0.05,
        disc_area_m2: 0.503}
      users: 20
      slots: 100
      task_mbit: 4.0
      task_spread: 0.5
      task_cycles_per_bit: [200.0, 500.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: null
      region: null
      base_station_xy: null
      devices:
        grid: [2, 2]
        clusters: null
        step_m: null
      hover_points:
        grid: [25, 25]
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
      uavs: 3
      slot_s: 2.0
      uav_start: 0
      fading: {air_k: 10.0, ground_k: 0.0}
    schemes:
    - name: sac_shares
      algorithm: sac
      network: mlp
      observation: raw
      actions: shares
      allocation: joint
      polls: false
      training:
        episodes: 288
        checkpoints: 4
        learning_rate: 0.0003
        batch_size: 256
        steps_per_update: 23
        hidden: [128, 128]
        discount: 0.5
        epsilon_start: 0.95
        epsilon_decay: 0.0001
        epsilon_end: 0.3
        replay_size: 100000
        learning_starts: 1000
        target_every: 200
        loss: mse
        soft_clip_j: 3.0
        parallel_episodes: 8
        sampler: fast
        rllib: {}
    - {name: twin_ddqn_fleet, policy: twin_ddqn_fleet, allocation: joint, polls: false}
    - {name: mappo_sets_fleet, policy: mappo_sets_fleet, allocation: joint, polls: false}
    - {name: lookahead, policy: lookahead, allocation: joint, polls: false}
    - {name: kmeans, policy: kmeans, allocation: joint, polls: false}
    - {name: kmeans_shares, policy: kmeans_shares, allocation: joint, polls: false}
    - {name: myopic, policy: myopic, allocation: joint, polls: false}
    - {name: random, policy: random, allocation: joint, polls: false}
    - {name: hover, policy: hover, allocation: joint, polls: false}
    - {name: local, policy: local, allocation: joint, polls: false}
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0, 1, 2]
    evaluation: {test_episodes: 20, validation_episodes: 5, tolerance: 0.0001}
    sweep: {}
    search:
      space: {}
      samples: 8
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  fading:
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
      users: 20
      slots: 100
      task_mbit: 4.0
      task_spread: 0.5
      task_cycles_per_bit: [200.0, 500.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: null
      region: null
      base_station_xy: null
      devices:
        grid: [2, 2]
        clusters: null
        step_m: null
      hover_points:
        grid: [25, 25]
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
      uavs: 3
      slot_s: 2.0
      uav_start: 0
      fading: {air_k: 10.0, ground_k: 0.0}
    schemes:
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0]
    evaluation: {test_episodes: 20, validation_episodes: 5, tolerance: 0.0001}
    sweep: {}
    search:
      space: {}
      samples: 8
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  partial:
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
      offloading: partial
      latency_weight_w: 0.2
      flight_weight: 0.002
      rotor: {blade_power_w: 79.856, induced_power_w: 88.628, tip_speed_mps: 120.0,
        induced_speed_mps: 4.03, drag_ratio: 0.6, air_density_kg_m3: 1.225, solidity: 0.05,
        disc_area_m2: 0.503}
      users: 20
      slots: 100
      task_mbit: 4.0
      task_spread: 0.5
      task_cycles_per_bit: [200.0, 500.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: null
      region: null
      base_station_xy: null
      devices:
        grid: [2, 2]
        clusters: null
        step_m: null
      hover_points:
        grid: [25, 25]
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
      uavs: 3
      slot_s: 2.0
      uav_start: 0
      fading: null
    schemes:
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0]
    evaluation: {test_episodes: 20, validation_episodes: 5, tolerance: 0.0001}
    sweep: {}
    search:
      space: {}
      samples: 8
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
  equal:
    scenario:
      problem: fleet
      bandwidth_hz: 5000000.0
      ref_gain: 0.0001
      ground_exponent: 3.5
      air_channel: urban
      carrier_hz: 2000000000.0
      noise_w: 5.0e-13
      miss_penalty_j: 5.0
      user_max_power_w: 0.1
      user_max_cpu_hz: 1500000000.0
      user_kappa: 1.0e-27
      device_max_cpu_hz: 3000000000.0
      device_kappa: 1.0e-28
      uav_max_power_w: 2.5
      uav_max_cpu_hz: 20000000000.0
      uav_kappa: 1.0e-28
      uav_altitude_m: 100.0
      uav_speed_mps: 30.0
      uav_channels: 8
      sharing: equal
      offloading: binary
      latency_weight_w: 0.2
      flight_weight: 0.002
      rotor: {blade_power_w: 79.856, induced_power_w: 88.628, tip_speed_mps: 120.0,
        induced_speed_mps: 4.03, drag_ratio: 0.6, air_density_kg_m3: 1.225, solidity: 0.05,
        disc_area_m2: 0.503}
      users: 20
      slots: 100
      task_mbit: 4.0
      task_spread: 0.5
      task_cycles_per_bit: [200.0, 500.0]
      task_deadline_s: [1.5, 2.0]
      tasks: null
      deviation_hz: 0.0
      twin_error: null
      area_m: null
      region: null
      base_station_xy: null
      devices:
        grid: [2, 2]
        clusters: null
        step_m: null
      hover_points:
        grid: [25, 25]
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
      uavs: 3
      slot_s: 2.0
      uav_start: 0
      fading: null
    schemes:
    - {name: optimal, policy: optimal, allocation: joint, polls: false}
    seeds: [0]
    evaluation: {test_episodes: 20, validation_episodes: 5, tolerance: 0.0001}
    sweep: {}
    search:
      space: {}
      samples: 8
      seed: 0
      scheduler: fifo
      reduction_factor: 3.0
