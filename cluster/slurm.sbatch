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
address() { "$checkout/.venv/bin/python" -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$1"; }
head_ip=$(address "${hosts[0]}")
# Other jobs may share these nodes: so a port and a token of this job's own.
port=$((20000 + SLURM_JOB_ID % 10000))
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN
cpus=${SLURM_CPUS_PER_TASK:-1}

start() {
  srun --nodes=1 --ntasks=1 --cpus-per-task="$cpus" --nodelist="$1" --export=ALL \
    bash "$node" batch ray start --block --num-cpus="$cpus" --object-store-memory=500000000 \
    --node-ip-address="$(address "$1")" --min-worker-port=0 --max-worker-port=0 "${@:2}" &
}
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT

start "${hosts[0]}" --head --port="$port" --include-dashboard=false
head_step=$!
until (: <>"/dev/tcp/$head_ip/$port") 2>/dev/null; do
  kill -0 "$head_step" 2>/dev/null || { echo "error: Ray did not start on ${hosts[0]}; see above" >&2; exit 1; }
  sleep 1
done
for host in "${hosts[@]:1}"; do
  start "$host" --address="$head_ip:$port"
done
bash "$node" run dtmec run --address="$head_ip:$port" "$@"
