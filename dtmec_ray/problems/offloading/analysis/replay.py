"""A replay of a plan beside `optimal`'s: one HTML file that needs no network."""

from html import escape
from typing import Any

import numpy as np

from dtmec_ray import limits
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.analysis.explain import PARTS, Excess
from dtmec_ray.problems.offloading.analysis.map import MODE_LOOKS
from dtmec_ray.problems.offloading.base import Solution
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.reporting.style import PALETTE
from dtmec_ray.reporting.tabulate import page_template

_PART_COLOURS = dict(zip(PARTS, (PALETTE[1], PALETTE[2], PALETTE[5], PALETTE[5], PALETTE[4], PALETTE[7]), strict=True))
_TASK_COLUMNS = ("tx_power_w", "relay_power_w", "cpu_hz", "share", "local_cpu_hz", "latency_s", "energy_j")


def require_replayable(instance: Instance) -> None:
    if instance.tasks > limits.MAX_REPLAY_TASKS:
        raise InputError(
            f"html: slots x users is {instance.tasks:,}, over the limit of {limits.MAX_REPLAY_TASKS:,} for a replay"
        )


def replay_page(excess: Excess, name: str) -> str:
    """The replay as an HTML page. `name` is the plan's name on that page."""
    instance = excess.solution.instance
    require_replayable(instance)
    data = {
        "slots": instance.slots,
        "users": instance.users,
        "modes": [{"name": mode.name.lower(), "colour": MODE_LOOKS[mode.name.lower()][0]} for mode in Mode],
        "hover_xy": _metres(instance.hover_xy),
        "device_xy": _metres(instance.device_xy),
        "station_xy": _metres(instance.base_station_xy),
        "start_xy": _metres(instance.hover_xy[np.atleast_1d(instance.uav_start)]),
        "user_xy": _metres(instance.user_xy.reshape(-1, 2)),
        "bits": _figures(instance.task_bits),
        "deadline_s": _figures(instance.task_deadline_s),
        "plans": [_plan_data(excess.solution), _plan_data(excess.optimal)],
        "parts": [
            {"name": part, "colour": _PART_COLOURS[part], "so_far_j": _figures(slot_j.cumsum(), digits=7)}
            for part, slot_j in excess.slot_j.items()
        ],
    }
    return page_template(__package__, "replay.html").render(
        name=name, summary=excess.summary, parts_j=excess.parts_j, about=PARTS, colours=_PART_COLOURS, data=data
    )


def in_frame(page: str) -> str:
    """Wrap the page in an iframe, so that a notebook's styles and scripts stay separate from it."""
    return (
        f'<iframe title="Replay" sandbox="allow-scripts" srcdoc="{escape(page)}" '
        'style="width: 100%; height: 1050px; border: 0"></iframe>'
    )


def _plan_data(solution: Solution) -> dict[str, Any]:
    plan = solution.plan
    columns = {name: _figures(values) for name in _TASK_COLUMNS if (values := getattr(plan, name)) is not None}
    uav = np.where(plan.hover_point >= 0, 0, -1) if plan.uav is None else plan.uav
    return columns | {
        "mode": plan.mode.tolist(),
        "server": np.maximum(plan.device, uav).tolist(),
        "missed": plan.missed.astype(int).tolist(),
        "uav_xy": _metres(plan.uav_xy(solution.instance.hover_xy)),
        "slot_j": _figures(solution.audit.slot_j),
    }


def _metres(xy: np.ndarray) -> Any:
    return np.round(xy, 1).tolist()


def _figures(values: np.ndarray, digits: int = 4) -> list[float | None]:
    return [None if np.isnan(value) else float(f"{value:.{digits}g}") for value in values.ravel().tolist()]
