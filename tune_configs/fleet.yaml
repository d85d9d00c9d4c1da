# The fleet's rules and learners beside its bound, and the shipped policy as UAVs and users vary; about an hour on 2 cores.
format: 1
include:
  schemes:
    scenario: fleet
    schemes: [twin_ddqn, twin_dqn, mappo, sac, maddpg, matd3, lookahead, kmeans, myopic, random, hover, local, optimal]
    seeds: [0, 1, 2]
  uavs:
    scenario: fleet
    schemes: &ready [{name: twin_ddqn_fleet, policy: twin_ddqn_fleet}, lookahead, kmeans, myopic, optimal]
    sweep: {scenario.uavs: [1, 3, 5]}
    evaluation: {test_episodes: 10}
  users:
    scenario: fleet
    schemes: *ready
    sweep: {scenario.users: [10, 20, 40]}
    evaluation: {test_episodes: 10}
  large:
    scenario: fleet_large
    schemes: *ready
    evaluation: {test_episodes: 10}
