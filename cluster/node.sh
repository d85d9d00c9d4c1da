#!/usr/bin/env bash
# Set-up and start of a node, for cluster.yaml and cluster-local.yaml alike.
#   node.sh setup             install the synced checkout at the pinned versions
#   node.sh ray start ARG...  restart Ray on this node
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=$checkout/.venv

if [ "$1" = setup ]; then
  if ! python3 -c 'import ensurepip' 2>/dev/null; then
    sudo apt-get -o DPkg::Lock::Timeout=600 update
    sudo apt-get -o DPkg::Lock::Timeout=600 install -y python3-venv
  fi
  [ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
  "$venv/bin/pip" install --quiet --constraint "$checkout/constraints.txt" "$checkout[aws]"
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
ray stop
exec "$@"
