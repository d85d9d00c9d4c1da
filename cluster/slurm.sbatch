#!/usr/bin/env bash
# Runs a study on a Slurm allocation, with Ray on each of its nodes. After `make install`, from the checkout:
#   sbatch --nodes=4 --cpus-per-task=32 cluster/slurm.sbatch paper --out results/runs/paper
# The arguments are those of `dtmec run`. All nodes must see the checkout and --out. Submit again to resume.
#SBATCH --job-name=dtmec
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

# Slurm runs a copy of this file, so its own place says nothing.
checkout=${DTMEC_CHECKOUT:-$SLURM_SUBMIT_DIR}
node=$checkout/cluster/node.sh
if [ ! -f "$node" ] || [ ! -x "$checkout/.venv/bin/dtmec" ]; then
  echo "error: $checkout is not a checkout after \`make install\`; submit from one, or set DTMEC_CHECKOUT" >&2
  exit 2
fi
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
resolve=("$checkout/.venv/bin/python" -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))')
# On Debian and Ubuntu, a node often takes its own name for 127.0.1.1. So another node is asked for the head's address.
head_ip=$(srun --nodes=1 --ntasks=1 --nodelist="${hosts[-1]}" "${resolve[@]}" "${hosts[0]}" </dev/null)
address() { if [ "$1" = "${hosts[0]}" ]; then echo "$head_ip"; else "${resolve[@]}" "$1"; fi; }
# Other jobs may share these nodes: so a port and a token of this job's own.
port=$((20000 + SLURM_JOB_ID % 10000))
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN
cpus=${SLURM_CPUS_PER_TASK:-1}

# Each node's Ray runs until this script closes that step's input.
steps=() inputs=()
start() {
  exec {input}> >(
    for other in "${inputs[@]}"; do exec {other}>&-; done
    exec srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" --export=ALL \
      bash "$node" batch ray start --block --num-cpus="$cpus" --object-store-memory=500000000 \
      --node-ip-address="$(address "$1")" --min-worker-port=0 --max-worker-port=0 "${@:2}"
  )
  steps+=($!) inputs+=("$input")
}
end_steps() {
  for i in "$@"; do
    input=${inputs[i]}
    exec {input}>&-
  done
  for i in "$@"; do
    while kill -0 "${steps[i]}" 2>/dev/null; do sleep 0.2; done
  done
}
# The workers first: without their head they would report a failure.
trap 'end_steps $(seq 1 $((${#steps[@]} - 1))); end_steps 0' EXIT

# Runs a command until it succeeds, and gives up if Ray ends on a node or takes too long.
wait_for() {
  local deadline=$((SECONDS + ${DTMEC_START_S:-600}))
  until "$@"; do
    for i in "${!steps[@]}"; do
      kill -0 "${steps[i]}" 2>/dev/null || { echo "error: Ray did not start on ${hosts[i]}; see above" >&2; exit 1; }
    done
    ((SECONDS < deadline)) || { echo "error: Ray did not start on all nodes in time; see above" >&2; exit 1; }
    sleep 1
  done
}
head_listens() { (: <>"/dev/tcp/$head_ip/$port") 2>/dev/null; }
all_joined() {
  bash "$node" run python - "$head_ip:$port" "${#hosts[@]}" <<'END'
import sys
from ray._raylet import GcsClient

nodes = GcsClient(address=sys.argv[1]).get_all_node_info().values()
sys.exit(sum(node.state == node.ALIVE for node in nodes) < int(sys.argv[2]))
END
}

start "${hosts[0]}" --head --port="$port" --include-dashboard=false
wait_for head_listens
for host in "${hosts[@]:1}"; do
  start "$host" --address="$head_ip:$port"
done
wait_for all_joined
bash "$node" run dtmec run --address="$head_ip:$port" "$@"
