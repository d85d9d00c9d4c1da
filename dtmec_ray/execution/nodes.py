"""A cluster's nodes: waiting for them, and checking that each has the run folder and the user's files."""

import json
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray
from ray.experimental.internal_kv import _internal_kv_get
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dtmec_ray.errors import DtmecError, InputError, RunError
from dtmec_ray.execution.console import duration
from dtmec_ray.execution.ray_start import enter_worker
from dtmec_ray.runs.store import Store
from dtmec_ray.user_code.location import CodeLocation
from dtmec_ray.user_code.reads import watch_reads
from dtmec_ray.user_code.upload import make_reachable, needed_files, pack

MOST_DEMANDED = 1000  # Cores. Ray's autoscaler reads no longer list of demands.
_LOOK_S = 1.0
# Our own processes hold a CPU while they start, so the cluster counts as full only after this time.
_START_S = 30.0

_PROBE = "state/run_id"


class WorkerWatch:
    """Counts the time for which the study has had no CPU to run on."""

    def __init__(self, limit_s: float, say: Callable[[str], None]) -> None:
        self._limit_s = limit_s
        self._say = say
        self._since_s: float | None = None
        self._looked_s = 0.0
        self._said = ""

    def look(self, *, starved: bool = False, gpus: float = 0.0) -> None:
        """Raise `RunError` after the limit. `starved` means that the cluster's CPUs, if any, are all taken.

        `gpus` is the most that a waiting trial needs on its node.
        """
        now_s = time.monotonic()
        if now_s - self._looked_s < _LOOK_S:
            return
        self._looked_s = now_s
        cpus = ray.cluster_resources().get("CPU", 0)
        lacks_gpus = gpus and all(node["Resources"].get("GPU", 0) < gpus for node in ray.nodes() if node["Alive"])
        if cpus and not lacks_gpus and not (starved and ray.available_resources().get("CPU", 0) < 1):
            self._since_s = None
            self._said = ""
            return
        self._since_s = self._since_s or now_s
        if cpus and not lacks_gpus and now_s - self._since_s < _START_S:
            return
        wanted = (
            f"one of the cluster's {cpus:g} CPUs to be free" if cpus else "a worker node, as the cluster has no CPU"
        )
        if lacks_gpus:
            wanted = f"a node with GPUs, as a scheme has gpus: {gpus:g}"
        reason = autoscaler_news()
        if now_s - self._since_s >= self._limit_s:
            raise RunError(
                f"gave up after {duration(self._limit_s)} of waiting for {wanted}. {reason} "
                "The same command resumes, and --wait sets the limit. The head keeps running until `ray down`."
            )
        if self._said != (line := f"Waiting for {wanted}; giving up after {duration(self._limit_s)}. {reason}"):
            self._said = line
            self._say(line)
            print(line, flush=True)  # Into the run's log.


def autoscaler_news() -> str:
    """Why no node is starting. It is read from the two keys that `ray status` prints."""
    if error := _internal_kv_get("__autoscaling_error"):
        return f"The autoscaler failed: {error.decode(errors='replace').strip().splitlines()[-1]}"
    report = json.loads(_internal_kv_get("__autoscaling_status") or "{}").get("autoscaler_report") or {}
    kinds = (report.get("node_availability_summary") or {}).get("node_availabilities", {})
    news = [
        f"The autoscaler cannot launch {kind}: {why['category']}: {why['description']}"
        for kind, record in kinds.items()
        if (why := record.get("unavailable_node_information"))
    ]
    if failed := report.get("failed_nodes"):
        news.append(f"{len(failed)} nodes failed to set up; `ray monitor` shows why.")
    if starting := len(report.get("pending_nodes", ())) + sum(report.get("pending_launches", {}).values()):
        news.append(f"{starting} nodes are starting.")
    return " ".join(news) or "The autoscaler reports no launch."


@dataclass(frozen=True)
class Attempt:
    """What every trial and evaluator needs to know about one `dtmec run`."""

    store: Store
    run_id: str
    expected: Mapping[Path, str] = field(default_factory=dict)  # The digests of the user's data files.
    needed: Mapping[Path, str] = field(default_factory=dict)  # A node that sees these files needs no upload.
    archive: Any = None  # On a cluster, the Ray reference to the uploaded files.

    @classmethod
    def begin(
        cls, store: Store, locations: Sequence[CodeLocation], expected: Mapping[Path, str], *, upload: bool
    ) -> "Attempt":
        """Write this run's id for the nodes to find. With `upload`, also put the user's files into Ray."""
        run_id = uuid.uuid4().hex
        store.write(_PROBE, run_id)
        if not (upload and locations):
            return cls(store, run_id, expected)
        needed = needed_files(locations, expected)
        return cls(store, run_id, expected, needed, ray.put(pack(locations, needed)))

    def enter(self) -> None:
        """Make a worker's process ready. Raises `InputError` if its node lacks something."""
        enter_worker()
        require_shared(self.store, self.run_id)
        if self.archive is not None:
            make_reachable(self.needed, lambda: ray.get(self.archive), node_folder() / self.run_id)
        watch_reads(self.expected)


def node_folder() -> Path:
    """A folder for this node's files. It is inside Ray's session folder, and is deleted with it."""
    context = ray.get_runtime_context()
    folder = Path(context.get_temp_dir(), context.get_session_name(), "dtmec")
    folder.mkdir(exist_ok=True)
    return folder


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


def _has_cpus() -> bool:
    return bool(ray.cluster_resources().get("CPU", 0))


def check_nodes(store: Store, run_id: str, watch: WorkerWatch, cores: int) -> None:
    """Probe each live node, and one with a CPU. While there is none, request all `cores` from the autoscaler."""
    probe = ray.remote(_probe)
    asked = [probe.options(num_cpus=1).remote(store, run_id)]
    for node in ray.nodes():
        if node["Alive"]:
            there = NodeAffinitySchedulingStrategy(node["NodeID"], soft=True)
            asked.append(probe.options(num_cpus=0, scheduling_strategy=there).remote(store, run_id))
    # Unlike `request_resources`, this demand ends with its driver, so a killed one leaves no nodes to pay for.
    demand = None if _has_cpus() or not cores else placement_group([{"CPU": 1}] * cores)
    try:
        while ray.wait(asked, num_returns=len(asked), timeout=0.5)[1]:
            if demand and _has_cpus():  # It must not take the probe's CPU. Tune's trials keep up the demand.
                remove_placement_group(demand)
                demand = None
            watch.look(starved=True)
    finally:
        if demand:
            remove_placement_group(demand)
    try:
        faults = ray.get(asked)
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"a node cannot run dtmec-ray; is it installed on all of them? ({cause})") from error
    if any(faults):
        raise InputError(max(faults))
