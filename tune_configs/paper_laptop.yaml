# The same as `paper` with a far smaller training budget and 3 seeds; for a laptop.
format: 1
include:
  - convergence
  - energy_vs_task_size
  - energy_vs_users
  - user_energy_vs_task_size
  - twin_vs_no_twin
  - energy_vs_deviation
  - energy_vs_user_cpu
  - sensitivity_noise
  - sensitivity_device_kappa
  - sensitivity_cpu_share
seeds: [0, 1, 2]
training: {episodes: 120, batch_size: 128, steps_per_update: 12, parallel_episodes: 20, checkpoints: 3}
evaluation: {test_episodes: 20, validation_episodes: 5}
