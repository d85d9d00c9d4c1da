format: 1
scenario: {env: "relay:Relay", metrics: [delay_s]}
schemes:
  - ppo
  - ddqn
  - {name: capitals, algorithm: DQN}
  - {name: emptiest, policy: "relay:Emptiest"}
  - random
training: {episodes: 8, checkpoints: 1, hidden: [4], learning_starts: 8, batch_size: 8}
evaluation: {test_episodes: 3, validation_episodes: 2}
