# The same two learners on the paper's problem, beside its method and the optimum.
format: 1
name: own_learner_paper
scenario: {base: paper, slots: 20}
schemes:
  - {name: my_ddqn, learner: "double_dqn:DoubleDqn"}
  - {name: sb3_ppo, learner: "sb3_ppo:Sb3Ppo"}
  - {name: paper_ddqn, allocation: joint, training: {batch_size: 64}}
  - myopic
  - optimal
training: {episodes: 100, checkpoints: 2}
evaluation: {test_episodes: 20}
