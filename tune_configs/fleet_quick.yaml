# The fleet's learners on a small training budget, beside its rules and its bound; 3 to 5 minutes on 2 cores.
format: 1
scenario: fleet
schemes:
  - {name: twin_ddqn, training: {episodes: 20}}
  - {name: mappo, training: {episodes: 640, checkpoints: 2}}
  - {name: sac, training: {episodes: 160, checkpoints: 2}}
  - lookahead
  - kmeans
  - myopic
  - random
  - hover
  - optimal
evaluation: {test_episodes: 10, validation_episodes: 5}
