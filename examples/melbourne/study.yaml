# dtmec run examples/melbourne/study.yaml
name: melbourne
scenario: scenario.yaml
schemes:
  - {name: twin_ddqn, policy: twin_ddqn}  # The shipped weights, which never saw this map.
  - local
  - greedy
  - myopic
  - optimal
