name: fleet_v1
scenario: {base: fleet, users: 3, uavs: 2, slots: 4, area_m: [160, 160], hover_points: {grid: [4, 4]}, twin_error: {spread: 0.1}}
schemes:
  - {name: twin_ddqn, allocation: robust}
  - {name: mappo, allocation: robust}
  - {name: sac, allocation: robust}
  - {name: hover, allocation: robust}
training: {episodes: 10, checkpoints: 1, hidden: [4], batch_size: 8, learning_starts: 0, replay_size: 100}
evaluation: {test_episodes: 2, validation_episodes: 1}
