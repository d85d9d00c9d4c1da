"""The map of one solved instance: users' paths, the UAV's route and who served each task."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from dtmec_ray.arrays import Floats
from dtmec_ray.files import write_atomically
from dtmec_ray.model.instance import Mode
from dtmec_ray.problems.interface import Solution
from dtmec_ray.reporting.style import COLUMN_IN, MODE_LOOKS, paper_style, render

_MAX_FRAMES = 100
_FRAME_MS = 150


def save_map(solution: Solution, path: Path) -> None:
    """A still of the whole episode or, for a .gif, a frame for each slot."""
    kind, slots = path.suffix.lower().removeprefix("."), solution.instance.slots
    with paper_style():
        figure = Figure(figsize=(COLUMN_IN, 3.4))
        axes = figure.subplots()
        _draw_world(axes, solution)
        if kind != "gif":
            _draw_tasks(axes, solution, 0, slots)
            write_atomically(path, render(figure, kind))
            return
        world, frames = set(axes.get_children()), []
        for slot in np.unique(np.linspace(0, slots - 1, _MAX_FRAMES).round().astype(int)):
            _draw_tasks(axes, solution, slot, slot + 1)
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=160)
            figure.set_layout_engine("none")
            frames.append(Image.open(image).convert("RGB"))
            for artist in set(axes.get_children()) - world:
                artist.remove()
    data = io.BytesIO()
    frames[0].save(data, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)
    write_atomically(path, data.getvalue())


def _draw_world(axes: Axes, solution: Solution) -> None:
    instance = solution.instance
    axes.plot(*instance.user_xy.transpose(2, 0, 1), color="#bbbbbb", linewidth=0.5, zorder=1)
    size = 14 if instance.devices < 40 else 5
    axes.scatter(
        instance.hover_xy[:, 0],
        instance.hover_xy[:, 1],
        s=22,
        marker="+",
        color="#777777",
        linewidths=0.6,
        label="hover point",
        zorder=3,
    )
    axes.scatter(
        instance.device_xy[:, 0],
        instance.device_xy[:, 1],
        s=size,
        marker="s",
        facecolors="white",
        edgecolors="black",
        linewidths=0.6,
        label="device",
        zorder=4,
    )
    axes.scatter(
        instance.base_station_xy[0],
        instance.base_station_xy[1],
        s=40,
        marker="^",
        color="black",
        label="base station",
        zorder=4,
    )
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.grid(visible=False)
    keys = [*axes.collections, Line2D([], [], color="black", marker="*", label="UAV route")]
    keys += [
        Line2D([], [], color=colour, marker=marker, linestyle="", markersize=3, label=f"task: {mode}")
        for mode, (colour, marker) in MODE_LOOKS.items()
        if solution.audit.mode_share[mode]
    ]
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=4, fontsize=6, handletextpad=0.3)


def _draw_tasks(axes: Axes, solution: Solution, first_slot: int, end_slot: int) -> None:
    """The tasks of these slots, each joined to its helper, and the UAV's route up to their end."""
    instance, plan = solution.instance, solution.plan
    task = np.arange(first_slot * instance.users, end_slot * instance.users)
    whole = len(task) == instance.tasks
    user_xy = instance.user_xy.reshape(-1, 2)
    for mode in Mode:
        some = task[plan.mode[task] == mode]
        colour, marker = MODE_LOOKS[mode.name.lower()]
        axes.scatter(
            user_xy[some, 0],
            user_xy[some, 1],
            s=3 if whole else 16,
            color=colour,
            marker=marker,
            linewidths=0.5 * (marker == "x"),
            zorder=3,
        )
        if mode in (Mode.DEVICE, Mode.UAV, Mode.RELAY):
            helper_xy: Floats = (
                instance.device_xy[plan.device[some]]
                if mode == Mode.DEVICE
                else instance.hover_xy[plan.hover_point[some]]
            )
            links = list(np.stack([user_xy[some], helper_xy], axis=1))
            axes.add_collection(
                LineCollection(
                    links, colors=colour, linewidths=0.25 if whole else 0.9, alpha=0.25 if whole else 0.9, zorder=2
                )
            )
    for route in np.vstack([np.atleast_1d(instance.uav_start), plan.route[:end_slot]]).T:
        route_xy = instance.hover_xy[route]
        axes.plot(*route_xy.T, color="black", linewidth=1.2, marker="*", markersize=8, markevery=[-1], zorder=5)
    slot = "" if whole else f"Slot {first_slot}: "
    axes.set_title(f"{slot}{plan.energy_j[: task[-1] + 1].sum():,.1f} J, {plan.missed[: task[-1] + 1].sum()} misses")
