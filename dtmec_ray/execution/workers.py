"""Waiting for a cluster's workers: say why, and not for ever."""

import json
import time
from collections.abc import Callable

import ray
from ray.experimental.internal_kv import _internal_kv_get

from dtmec_ray.errors import RunError
from dtmec_ray.execution.console import duration

_LOOK_S = 1.0
# A process of our own that is starting holds a CPU too, so a full cluster counts only after this long.
_START_S = 30.0


class WorkerWatch:
    """Counts the time for which the study has had no CPU to run on."""

    def __init__(self, limit_s: float, say: Callable[[str], None]) -> None:
        self._limit_s, self._say = limit_s, say
        self._since_s: float | None = None
        self._looked_s, self._said = 0.0, ""

    def look(self, *, starved: bool = False) -> None:
        """Raise `RunError` after the limit. `starved` means that the cluster's CPUs, if any, are all taken."""
        now_s = time.monotonic()
        if now_s - self._looked_s < _LOOK_S:
            return
        self._looked_s = now_s
        cpus = ray.cluster_resources().get("CPU", 0)
        if cpus and not (starved and ray.available_resources().get("CPU", 0) < 1):
            self._since_s, self._said = None, ""
            return
        self._since_s = self._since_s or now_s
        if cpus and now_s - self._since_s < _START_S:
            return
        wanted = (
            f"one of the cluster's {cpus:g} CPUs to be free" if cpus else "a worker node, as the cluster has no CPU"
        )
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
    """Why no node comes, from the two keys that `ray status` prints."""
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
