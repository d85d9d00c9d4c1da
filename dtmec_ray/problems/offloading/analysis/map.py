"""Maps: of a scenario, and of a solved instance with its routes and who served each task."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from PIL import Image

from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.world import World
from dtmec_ray.reporting.style import COLUMN_IN, PALETTE, paper_style, render

MODE_LOOKS = {
    "local": ("#999933", "o"),
    "device": ("#D55E00", "s"),
    "uav": ("#882255", "D"),
    "relay": ("#0072B2", "^"),
    "dropped": ("#000000", "x"),
}

_MAX_FRAMES = 100
_MAX_PIECES = 2000
_FRAME_MS = 150


def save_world(world: World, path: Path) -> None:
    """A scenario's area, its helpers, and its users' pieces of track by split or their starting places."""
    with paper_style():
        figure = Figure(figsize=(COLUMN_IN, 3.4))
        axes = figure.subplots()
        _draw_helpers(axes, world)
        left, bottom = world.area_xy[0]
        size_m = np.ptp(world.area_xy, axis=0)
        axes.add_patch(Rectangle((left, bottom), size_m[0], size_m[1], fill=False, linewidth=0.5, label="area"))
        for (split, pieces), colour in zip((world.paths_xy or {}).items(), PALETTE, strict=False):
            shown = pieces[:: 1 + len(pieces) // _MAX_PIECES]
            axes.add_collection(LineCollection(list(shown), colors=colour, linewidths=0.6, label=split))
            axes.plot(*shown[:, 0].T, ".", color=colour, markersize=1.5)
        if world.start_xy is not None:
            axes.plot(*world.start_xy.T, ".", color=PALETTE[0], markersize=1.5, label="user")
        axes.autoscale_view()
        figure.legend(loc="outside lower center", ncols=4, fontsize=6, handletextpad=0.3)
        write_atomically(path, render(figure, path.suffix.lower().removeprefix(".")))


def frame(instance: Instance, plan: Plan, tasks: int) -> NDArray[np.uint8]:
    """[height, width, 3] An image of the present slot, after this many tasks have been assigned."""
    with paper_style():
        figure = Figure(figsize=(4.0, 3.2), dpi=120)
        axes = figure.subplots()
        slot = max(tasks - 1, 0) // instance.users
        _draw_world(axes, instance, [mode for mode in MODE_LOOKS if mode != "dropped"])
        axes.plot(*instance.user_xy[slot].T, ".", color="#777777", zorder=2)
        _draw_tasks(axes, instance, plan, slot, tasks)
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]


def save_map(instance: Instance, plan: Plan, path: Path) -> None:
    """Save an image of the whole episode or, for a .gif, an animation with a frame for each slot."""
    kind = path.suffix.lower().removeprefix(".")
    slots = instance.slots
    with paper_style():
        figure = Figure(figsize=(COLUMN_IN, 3.4))
        axes = figure.subplots()
        _draw_world(axes, instance, [Mode(mode).name.lower() for mode in np.unique(plan.mode)])
        if kind != "gif":
            _draw_tasks(axes, instance, plan, 0, instance.tasks)
            write_atomically(path, render(figure, kind))
            return
        world = set(axes.get_children())
        frames = []
        for slot in np.unique(np.linspace(0, slots - 1, _MAX_FRAMES).round().astype(int)):
            _draw_tasks(axes, instance, plan, slot, (slot + 1) * instance.users)
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=160)
            figure.set_layout_engine("none")
            frames.append(Image.open(image).convert("RGB"))
            for artist in set(axes.get_children()) - world:
                artist.remove()
    data = io.BytesIO()
    frames[0].save(data, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)
    write_atomically(path, data.getvalue())


def _draw_helpers(axes: Axes, where: Instance | World) -> None:
    few_points = len(where.hover_xy) < 100
    few_devices = len(where.device_xy) < 40
    looks: dict[str, dict[str, Any]] = {
        "hover point": {
            "marker": "+",
            "color": "#777777",
            "ms": 4.7 if few_points else 1.2,
            "mew": 0.6 if few_points else 0.3,
        },
        "device": {
            "marker": "s",
            "mfc": "white",
            "mec": "black",
            "ms": 3.7 if few_devices else 2.2,
            "mew": 0.6,
            "zorder": 4,
        },
        "base station": {"marker": "^", "color": "black", "ms": 6, "zorder": 4},
    }
    for (label, look), xy in zip(looks.items(), (where.hover_xy, where.device_xy, where.base_station_xy), strict=True):
        axes.plot(*np.reshape(xy, (-1, 2)).T, linestyle="", label=label, **look)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.grid(visible=False)


def _draw_world(axes: Axes, instance: Instance, modes: list[str]) -> None:
    _draw_helpers(axes, instance)
    keys = [*axes.lines, Line2D([], [], color="black", marker="*", label="UAV route")]
    keys += [
        Line2D([], [], color=colour, marker=marker, linestyle="", markersize=3, label=f"task: {mode}")
        for mode, (colour, marker) in MODE_LOOKS.items()
        if mode in modes
    ]
    axes.plot(*instance.user_xy.transpose(2, 0, 1), color="#bbbbbb", linewidth=0.5, zorder=1)
    axes.figure.legend(handles=keys, loc="outside lower center", ncols=4, fontsize=6, handletextpad=0.3)


def _draw_tasks(axes: Axes, instance: Instance, plan: Plan, first_slot: int, end: int) -> None:
    """The tasks from that slot up to task `end`, each joined to its helper, and the UAVs' routes so far."""
    task = np.arange(first_slot * instance.users, end)
    end_slot = -(-end // instance.users)
    whole = len(task) == instance.tasks
    user_xy = instance.user_xy.reshape(-1, 2)
    uav_xy = plan.uav_xy(instance.hover_xy)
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
            if mode == Mode.DEVICE:
                helper_xy = instance.device_xy[plan.device[some]]
            elif plan.uav is None:
                helper_xy = instance.hover_xy[plan.hover_point[some]]
            else:
                helper_xy = uav_xy[some // instance.users, plan.uav[some]]
            links = list(np.stack([user_xy[some], helper_xy], axis=1))
            axes.add_collection(
                LineCollection(
                    links, colors=colour, linewidths=0.25 if whole else 0.9, alpha=0.25 if whole else 0.9, zorder=2
                )
            )
    start_xy = instance.hover_xy[np.atleast_1d(instance.uav_start)]
    for route_xy in np.concatenate([start_xy[None], uav_xy[:end_slot]]).swapaxes(0, 1):
        axes.plot(*route_xy.T, color="black", linewidth=1.2, marker="*", markersize=8, markevery=[-1], zorder=5)
    slot = "" if whole else f"Slot {first_slot}: "
    axes.set_title(f"{slot}{plan.energy_j[:end].sum():,.1f} J for tasks, {plan.missed[:end].sum()} misses")
