# A Ray cluster on AWS. Run `ray up cluster.yaml` from this folder; docs/cluster.md has every step.
cluster_name: dtmec
max_workers: 16
upscaling_speed: 16  # All workers may start at once.
idle_timeout_minutes: 5
auth_mode: token

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # The head only drives, so that a lost spot node never takes the study with it.
    node_config:
      InstanceType: m7i.xlarge
      IamInstanceProfile: {Name: dtmec-head}
      # Paste the SecurityGroup output of cluster/aws-stack.yaml. A group of Ray's own making opens SSH to all.
      SecurityGroupIds: &groups [sg-PASTE-YOURS-HERE]
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 60, VolumeType: gp3}}]
      MetadataOptions: &metadata {HttpTokens: required}
  worker:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 32}
    node_config:
      InstanceType: c7a.8xlarge
      InstanceMarketOptions: {MarketType: spot}  # Delete this line for on-demand nodes.
      IamInstanceProfile: {Name: dtmec-worker}
      SecurityGroupIds: *groups
      ImageId: *image
      BlockDeviceMappings: *disk
      MetadataOptions: *metadata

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
