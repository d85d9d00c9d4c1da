scenario: {env: "plant:Plant"}
schemes:
  - {name: Keeps, learner: "learners:Keeps", train_args: {price: 10}}
  - {name: ReadsGlobals, learner: "learners:ReadsGlobals", train_args: {price: 10}}
  - {name: Curriculum, learner: "learners:Curriculum", train_args: {price: 10}}
  - {name: Solves, learner: "learners:Solves", train_args: {price: 10}}
  - {name: WithSession, learner: "learners:WithSession", train_args: {price: 10}}
training: {episodes: 8, checkpoints: 4, parallel_episodes: 1}
evaluation: {test_episodes: 2, validation_episodes: 2}
