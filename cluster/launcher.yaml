# An autoscaling cluster on AWS, for Ray's cluster launcher. Set the image, the machine image
# (three times; it needs Docker, and on GPU nodes the NVIDIA driver and container toolkit) and the
# workers' instance profile (twice; it needs access to your bucket), then:
#
#   ray up cluster/launcher.yaml
#   ray exec cluster/launcher.yaml 'distcat fit s3://BUCKET/train --target label --address auto \
#       --workers 4 --threads 4 --device cuda -o s3://BUCKET/model.npz'
#   ray down cluster/launcher.yaml
#
# Nodes start when distcat asks for workers, and stop five minutes after it ends.
cluster_name: distcat
auth_mode: token  # `ray up` copies your token, from ~/.ray/auth_token, to every node
max_workers: 16
upscaling_speed: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: REGISTRY/distcat:0.1.0
  container_name: distcat

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # the head runs only the driver
    node_config:
      InstanceType: m6i.xlarge
      ImageId: MACHINE_IMAGE
  cpu:
    max_workers: 8
    resources: {CPU: 16}
    node_config:
      InstanceType: m6i.4xlarge
      ImageId: MACHINE_IMAGE
      IamInstanceProfile: {Name: INSTANCE_PROFILE}
      InstanceMarketOptions: {MarketType: spot}
  gpu:
    max_workers: 8
    resources: {CPU: 4, GPU: 1}
    docker:
      worker_run_options: [--gpus=all]
    node_config:
      InstanceType: g5.xlarge
      ImageId: MACHINE_IMAGE
      IamInstanceProfile: {Name: INSTANCE_PROFILE}
      InstanceMarketOptions: {MarketType: spot}

# The image has everything.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# The dashboard stays on the head's loopback; `ray dashboard` forwards it over SSH.
head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
