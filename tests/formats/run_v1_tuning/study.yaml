format: 1
scenario: {env: "relay:Relay", metrics: [delay_s]}
schemes:
  - {name: mine, learner: "bandit:Bandit", args: {step: 0.1}, search: {args.step: {uniform: [0.01, 0.9]}}}
  - ddqn
  - {name: emptiest, policy: "relay:Emptiest"}
  - greedy
seeds: [0, 1]
search: {keep: best, samples: 2, repeats: 1, space: {training.learning_rate: {loguniform: [1e-4, 1e-2]}}}
training: {episodes: 8, checkpoints: 1, hidden: [4], learning_starts: 8, batch_size: 8}
evaluation: {test_episodes: 3, validation_episodes: 2}
