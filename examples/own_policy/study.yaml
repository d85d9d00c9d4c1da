# dtmec run examples/own_policy/study.yaml
name: own_policy
schemes:
  - {name: patient, policy: "patient:Patient", allocation: joint}
  - {name: twin_ddqn, policy: twin_ddqn}  # The shipped weights; nothing trains.
  - myopic
  - optimal
evaluation: {test_episodes: 20}
