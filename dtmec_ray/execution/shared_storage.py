"""Checking that every node sees the same run folder."""

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dtmec_ray.errors import DtmecError, InputError
from dtmec_ray.execution.workers import WorkerWatch
from dtmec_ray.runs.store import Store

_PROBE = "state/run_id"


def mark(store: Store, run_id: str) -> None:
    """Leave this run's id for the nodes to find."""
    store.write(_PROBE, run_id)


def require_shared(store: Store, run_id: str) -> None:
    """Raise unless this node sees the id that the driver left."""
    try:
        if store.read(_PROBE) == run_id.encode():
            return
        cause = ""
    except OSError as error:
        cause = f" ({error})"
    raise InputError(
        f"node {ray.util.get_node_ip_address()} does not see {store.shown}{cause}; "
        "--out must be a folder that all nodes share, or an s3:// URI"
    )


def _probe(store: Store, run_id: str) -> str:
    try:
        require_shared(store, run_id)
    except DtmecError as error:
        return str(error)
    return ""


def check_nodes(store: Store, run_id: str, watch: WorkerWatch) -> None:
    """Ask each live node, and one that has a CPU: that brings up a worker where they scale from zero."""
    probe = ray.remote(_probe)
    asked = [probe.options(num_cpus=1).remote(store, run_id)]
    for node in ray.nodes():
        if node["Alive"]:
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
            asked.append(probe.options(num_cpus=0, scheduling_strategy=there).remote(store, run_id))
    while ray.wait(asked, num_returns=len(asked), timeout=0.5)[1]:
        watch.look(starved=True)
    try:
        faults = ray.get(asked)
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"a node cannot run dtmec-ray; is it installed on all of them? ({cause})") from error
    if any(faults):
        raise InputError(max(faults))
