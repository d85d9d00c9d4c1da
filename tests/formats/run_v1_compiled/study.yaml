format: 1
scenario: {users: 2, slots: 5}
schemes: [paper_ddqn]
training: {episodes: 4, checkpoints: 1, hidden: [4], learning_starts: 8, batch_size: 8, compile: true}
evaluation: {test_episodes: 2, validation_episodes: 2}
