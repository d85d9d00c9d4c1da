# Every policy on `fleet_shared`, and the bound under each of its options alone; about half an hour on 2 cores.
format: 1
evaluation: {test_episodes: 20, validation_episodes: 5}
include:
  shared:
    scenario: fleet_shared
    schemes:
      - name: sac_shares
        training: {episodes: 288, parallel_episodes: 8, steps_per_update: 23, discount: 0.5, learning_rate: 3e-4}
      - {name: twin_ddqn_fleet, policy: twin_ddqn_fleet}
      - {name: mappo_sets_fleet, policy: mappo_sets_fleet}
      - lookahead
      - kmeans
      - kmeans_shares
      - myopic
      - random
      - hover
      - local
      - optimal
    seeds: [0, 1, 2]
  fading:
    scenario: {base: fleet, fading: {air_k: 10, ground_k: 0}}
    schemes: [optimal]
  partial:
    scenario: {base: fleet, offloading: partial}
    schemes: [optimal]
  equal:
    scenario: {base: fleet_shared, fading: null, offloading: binary}
    schemes: [optimal]
