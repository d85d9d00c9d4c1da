# A Ray cluster on your own machines, reached by SSH. Fill in the four values in capitals.
# Run `ray up cluster-local.yaml` from this folder; docs/cluster.md has every step.
cluster_name: dtmec-local
auth_mode: token

provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESS]
auth:
  ssh_user: USER_NAME
  ssh_private_key: KEY_FILE

file_mounts:
  ~/dtmec/dtmec_ray: dtmec_ray
  ~/dtmec/tune_configs: tune_configs
  ~/dtmec/results/policies: results/policies
  ~/dtmec/results/suite: results/suite
  ~/dtmec/cluster: cluster
  ~/dtmec/pyproject.toml: pyproject.toml
  ~/dtmec/constraints.txt: constraints.txt
  ~/dtmec/README.md: README.md
  ~/dtmec/LICENSE: LICENSE
rsync_exclude: [__pycache__]

setup_commands: [bash ~/dtmec/cluster/node.sh setup]
head_setup_commands: []
worker_setup_commands: []
head_start_ray_commands:
  - bash ~/dtmec/cluster/node.sh ray start --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - bash ~/dtmec/cluster/node.sh ray start --address=$RAY_HEAD_IP:6379
