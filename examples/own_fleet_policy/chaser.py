"""A fleet policy in a few lines: each UAV heads for the point where its seats would save most now."""

import numpy as np


class Chaser:
    def move(self, view):
        cost_j = view.ground_costs_j.min(axis=1)  # What each task costs without a further UAV.
        seat_j = view.seat_costs_j(capped=True)  # [users, hover points]
        points = []
        for here in view.uav_points:
            saving_j = np.maximum(cost_j[:, None] - seat_j, 0)
            goal = np.sort(saving_j, axis=0)[-view.seats :].sum(axis=0).argmax()
            served = saving_j[:, goal].argsort()[-view.seats :]
            cost_j[served] -= saving_j[served, goal]
            near = view.reachable(here)
            points.append(near[np.linalg.norm(view.hover_xy[near] - view.hover_xy[goal], axis=1).argmin()])
        return points
