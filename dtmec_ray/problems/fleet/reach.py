"""Where the UAVs can fly: the moves of one slot, and the points that these connect to the start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading import limits

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Reach:
    """Hover points [Q, 2], the points at which UAVs start, and how far one flies in a slot."""

    hover_xy: Floats
    starts: tuple[int, ...]
    distance_m: float

    @cached_property
    def moves(self) -> tuple[Ints, Ints]:
        """`first` [Q + 1] and `target`: the moves from point q lead to `target[first[q] : first[q + 1]]`."""
        tree = KDTree(self.hover_xy)
        radius_m = self.distance_m * (1 + _TOLERANCE)
        if (count := tree.count_neighbors(tree, radius_m)) > limits.MAX_FLEET_MOVES:
            raise InputError(
                f"hover_points: {count:,} moves in a slot are over the limit of {limits.MAX_FLEET_MOVES:,}"
            )
        near = tree.query_ball_point(self.hover_xy, radius_m, return_sorted=True)
        return np.cumsum([0, *map(len, near)]), np.concatenate(near).astype(np.int64)

    def reachable(self) -> Bools:
        """[Q] The points that some UAV can get to, in any number of slots."""
        first, target = self.moves
        _, island = connected_components(csr_array((np.ones(len(target)), target, first)), directed=False)
        return np.isin(island, island[[point for point in self.starts if point < len(island)]])

    def is_stuck(self) -> bool:
        """Whether no UAV has a move that leaves its start."""
        first, _ = self.moves
        return self.distance_m > 0 and all(
            first[point + 1] - first[point] == 1 for point in self.starts if point < len(self.hover_xy)
        )

    def warnings(self, size_m: Floats) -> list[str]:
        """Warn if some points of a map of this width and height are unreachable, and suggest a setting that works."""
        reachable = self.reachable()
        if reachable.all() or not reachable.any():  # An invalid start is refused elsewhere.
            return []
        gap_m = KDTree(self.hover_xy[reachable]).query(self.hover_xy[~reachable])[0].min()
        # Two thirds of the reach leave a UAV its diagonal moves too.
        step_m = float(f"{self.distance_m * 2 / 3:.2g}")
        advice = f"set hover_points: {{step_m: {step_m:g}}}"
        if np.prod(np.ceil(size_m / step_m)) > limits.MAX_FLEET_POINTS:
            advice += f", and crop this large map with a region or area_m of {100 * step_m:g} m a side"
        return [
            f"hover_points: {reachable.sum():,} of {len(reachable):,} hover points can be reached from uav_start. "
            f"The next needs a step of {gap_m:,.0f} m, and a UAV's reach is {self.distance_m:g} m a slot; {advice}"
        ]
