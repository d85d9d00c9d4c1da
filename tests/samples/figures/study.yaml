scenario: {env: "models:Offload", metrics: {cost: {better: lower}}}
schemes:
  - {name: Proposed, learner: "models:Threshold", args: {step: 0.06}}
  - random
seeds: [0, 1, 2]
training: {episodes: 8, checkpoints: 2}
evaluation: {test_episodes: 10, validation_episodes: 4}
