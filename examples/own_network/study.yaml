# dtmec run examples/own_network/study.yaml
name: own_network
schemes:
  - paper_ddqn
  - {name: dueling, base: paper_ddqn, network: "dueling:Dueling"}
  - name: ppo
    algorithm: ppo
    training: {batch_size: 600, learning_rate: 3e-4, rllib: {num_epochs: 4, vf_clip_param: 1000}}
  - optimal
training: {episodes: 60, batch_size: 128, checkpoints: 3}
evaluation: {test_episodes: 20}
