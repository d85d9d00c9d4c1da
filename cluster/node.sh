#!/usr/bin/env bash
# Set-up and start of a node, for cluster.yaml, cluster-local.yaml and slurm.sbatch alike.
#   node.sh setup                   install the synced checkout at the pinned versions
#   node.sh ray start ARG...        restart Ray on a node that is ours alone
#   node.sh batch ray start ARG...  run Ray, until standard input closes, on a node that other jobs may share
#   node.sh run COMMAND...          run a command in the same environment
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=$checkout/.venv

if [ "$1" = setup ]; then
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    # A new instance updates itself, and `apt-get update` does not wait for that lock under any option.
    deadline=$((SECONDS + 600))
    until sudo apt-get update; do
      ((SECONDS < deadline)) || exit 1
      sleep 2
    done
    sudo apt-get -o DPkg::Lock::Timeout=600 install -y python3-venv
  fi
  [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
  install=("$venv/bin/pip" install --quiet --constraint "$checkout/constraints.txt")
  # On Linux, PyPI's torch is a CUDA build of about 3 GB.
  "${install[@]}" --no-deps --index-url "${DTMEC_TORCH_INDEX:-https://download.pytorch.org/whl/cpu}" torch ||
    echo "torch's CPU build is out of reach, so pip takes its usual one" >&2
  "${install[@]}" "$checkout"
  # `ray exec`, `ray down` and the autoscaler run `ray` in a login shell.
  line="export PATH=\"$venv/bin:\$PATH\""
  for file in ~/.profile ~/.bashrc; do
    grep -qxF "$line" "$file" 2>/dev/null || echo "$line" >>"$file"
  done
  exit
fi

export PATH=$venv/bin:$PATH
# Under the second autoscaler, which `ray up` picks by default, workers of the local provider never join.
export RAY_enable_autoscaler_v2=0
# Even with usage statistics off, a cluster reports that they are off; keep that on this machine.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:0
ulimit -n "$(ulimit -Hn)"
if [ "$1" = run ]; then
  exec "${@:2}"
fi
if [ "$1" = batch ]; then
  # No `ray stop` here: it kills by name, other jobs' Ray too. As for the embedded Ray, a scratch home with a cluster
  # config keeps Ray from asking cloud metadata servers, and a short name for TMPDIR leaves room for its sockets.
  scratch=$(mktemp -d /tmp/dtmec-XXXXXX)
  files=$(mktemp -d "${RAY_TMPDIR:-${TMPDIR:-/tmp}}/dtmec-XXXXXX") || { rm -r "$scratch"; exit 1; }
  clean_up() {
    trap '' TERM INT
    kill $(jobs -p) 2>/dev/null || true
    rm -rf "$scratch" "$files" 2>/dev/null || true  # At once: in a cancelled job, a SIGKILL may follow.
    wait
    rm -rf "$scratch" "$files"
  }
  trap clean_up EXIT
  trap 'exit 143' TERM INT
  echo '{}' >"$scratch/ray_bootstrap_config.yaml"
  ln -s "$files" "$scratch/t"
  # At the end Ray stops its own server while `ray start` is still connected. If that is slow to answer, as on a busy
  # node, gRPC notes "Error code: 2 ... Cancelling all calls". It is no failure.
  export GRPC_VERBOSITY=${GRPC_VERBOSITY:-ERROR}
  # Without --temp-dir a worker would take the head's path.
  DTMEC_REAL_HOME=$HOME HOME=$scratch RAY_TMPDIR=$scratch/t OMP_NUM_THREADS=1 "${@:2}" --temp-dir="$scratch/t/ray" &
  ray=$!
  # srun turns a SIGTERM into a SIGKILL, after which nothing is cleaned up. So the job closes our input instead.
  while kill -0 $ray 2>/dev/null; do
    read -r -t 1 || [ $? -gt 128 ] || exit 0
  done
  exit 1
fi
ray stop
exec "$@"
