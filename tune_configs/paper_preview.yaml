# The same as `paper` with barely any training, for a first look in under half an hour on 2 cores.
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
training: {episodes: 80, batch_size: 128, steps_per_update: 12, parallel_episodes: 20, checkpoints: 2}
evaluation: {test_episodes: 20, validation_episodes: 5}
