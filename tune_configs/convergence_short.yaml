# The paper's Fig. 5 on a small budget, and its method beside DQN and the rules; under 5 minutes on 2 cores.
format: 1
include:
  convergence:
    schemes: [paper_ddqn]
    sweep:
      training.learning_rate: [1e-2, 1e-3, 1e-4]
  # At the paper's rate. The trials of paper_ddqn are those above, and are trained once.
  baselines:
    schemes: [paper_ddqn, paper_dqn, local, greedy, myopic, optimal]
seeds: [0, 1, 2, 3, 4]
training: {episodes: 160, batch_size: 128, parallel_episodes: 20, checkpoints: 2}
evaluation: {test_episodes: 20}
figures:
  labels: {paper_ddqn: DDQN (paper), paper_dqn: DQN (paper), local: local (paper), greedy: greedy (paper)}
