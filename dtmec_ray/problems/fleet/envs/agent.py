"""A fleet's agents joined into one, and an agent that was trained on one of the envs as a policy to score."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.config.schema import Section, validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.spaces import box
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.slots import Episodes, SlotBatch
from dtmec_ray.problems.fleet.envs.spaces import MOVES, ActionSet, FleetSpaces, Observation, Steering, user_requests
from dtmec_ray.problems.fleet.planning.assignment import first_come
from dtmec_ray.problems.fleet.view import FleetView


class OneAgent:
    """The UAVs come first, and then the users if they choose too."""

    def __init__(self, spaces: FleetSpaces, *, with_users: bool) -> None:
        self._spaces = spaces
        self._users = spaces.users if with_users else 0
        self.observation_space = box(spaces.uavs * (spaces.features + MOVES) + self._users * spaces.user_features)
        self.action_space: gym.Space[Any]
        if spaces.action_dims:
            self.action_space = box(
                spaces.action_dims * spaces.uavs + self._users * (spaces.user_action_dims or spaces.options), 1.0
            )
        else:
            self.action_space = gym.spaces.MultiDiscrete([MOVES] * spaces.uavs + [spaces.options] * self._users)

    def observe(self, observer: Observer) -> Floats32:
        """[E, size] A new array."""
        uavs = observer.uavs.reshape(len(observer.uavs), -1)
        return np.hstack([uavs, observer.users().reshape(len(uavs), -1)]) if self._users else uavs.copy()

    def masks(self, observer: Observer) -> list[np.ndarray]:
        """A mask [E, choices] for each part of a discrete action. It is 1 for each distinct choice."""
        masks = observer.uavs[..., -MOVES:].astype(np.int8)
        users = [np.ones((len(masks), self._spaces.options), dtype=np.int8) for _ in range(self._users)]
        return [masks[:, uav] for uav in range(self._spaces.uavs)] + users

    def actions(self, actions: Any, episodes: int) -> tuple[Any, Any]:
        """Split the actions into those of the UAVs and, if they choose, those of the users."""
        if not self._users:
            return actions, None
        spaces = self._spaces
        size = int(np.prod(self.action_space.shape or ()))
        try:
            values = np.asarray(actions, dtype=np.float64).reshape(episodes, size)
        except (ValueError, TypeError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"actions: expected {size} finite numbers, for UAVs and users, not {actions!r:.80}")
        moves, requests = np.split(values, [spaces.uavs * (spaces.action_dims or 1)], axis=1)
        if spaces.action_dims and not spaces.user_action_dims:
            requests = requests.reshape(episodes, spaces.users, -1).argmax(axis=2)
        return moves, requests


class _Settings(Section):
    observation: Observation
    actions: ActionSet
    agents: Literal["one", "one_for_all", "uavs", "all"]


class FleetAgent:
    """An agent that was trained on one of the fleet's envs elsewhere, as a policy to score.

    For a study, write a subclass with `act` and `reset` as methods, and the others as class attributes.

    Args:
        act: A function from the observations that its env returns to the actions that its env's `step` takes.
        observation, actions: The settings of its env. The defaults are `raw` and `discrete`.
        agents: "one" for `dtmec_ray/Fleet-v0`, which is the default, and "one_for_all" if that had `agents="all"`.
            For `FleetParallelEnv`, its own `agents`.
        reset: For an agent with a state, such as an LSTM. It is called before each episode.

    >>> agent = dtmec_ray.FleetAgent(lambda observation: [1, 2, 3])  # east, north-east, north
    >>> len(dtmec_ray.evaluate(agent, "fleet", episodes=1, slots=5))
    1
    """

    observation: str = "raw"
    actions: str = "discrete"
    agents: str = "one"
    _shares: Floats | None = None
    _trained_with: ClassVar[Mapping[str, Any]] = {}  # The parts of a saved policy's spaces that no scenario changes.

    def __init__(
        self,
        act: Callable[[Any], Any] | None = None,
        observation: str = "",
        actions: str = "",
        agents: str = "",
        reset: Callable[[], Any] | None = None,
    ) -> None:
        given = {"act": act, "observation": observation, "actions": actions, "agents": agents, "reset": reset}
        vars(self).update({key: value for key, value in given.items() if value})
        self._check()

    @property
    def assign(self) -> Callable[[FleetView, Ints], Ints] | None:
        """The `FleetPolicy` method, if users are agents and choose their options; otherwise None."""
        return self._requested_options if self._users_choose else None

    @property
    def offload_shares(self) -> Callable[[FleetView, Ints, Ints], Floats] | None:
        """The `FleetPolicy` method, if users also choose their shares; otherwise None."""
        return self._requested_shares if self._users_choose and self._shares is not None else None

    def act(self, observation: Any) -> Any:
        raise InputError("give FleetAgent a function act, or a subclass the method")

    def move(self, view: FleetView) -> Ints:
        now = view._now
        points = view.uav_points[None]
        if not view.slot:
            self._check()
            spaces = replace(FleetSpaces.of(now, self.observation, self.actions), **self._trained_with)
            self._require_clear_observation(spaces)
            self._observer = Observer(spaces, Steering(now, view._moves), view.slots, view._allocation, [view.rng])
            self._one = OneAgent(spaces, with_users=self._users_choose)
        self._observer.begin(SlotBatch(Episodes([now], view._allocation), 0), view.slot, points)
        if self.agents in ("one", "one_for_all"):
            moves, requests = self._one.actions(self.act(self._one.observe(self._observer)[0]), 1)
        else:
            observations = by_agent(self._observer, with_users=self._users_choose)
            moves, requests = actions_of(self.act(observations), list(observations))
        if self._users_choose:
            self._wishes, self._shares = user_requests(requests, 1, self._observer.spaces)
        landed: Ints = self._observer.steering.fly(points, moves, self.actions)[0][0]
        return landed

    def _requested_options(self, view: FleetView, points: Ints) -> Ints:
        options: Ints = first_come(self._wishes, view._now)[0]
        return options

    def _requested_shares(self, view: FleetView, points: Ints, options: Ints) -> Floats:
        assert self._shares is not None
        shares: Floats = self._shares[0]
        return shares

    @property
    def _users_choose(self) -> bool:
        return self.agents in ("all", "one_for_all")

    def _require_clear_observation(self, spaces: FleetSpaces) -> None:
        """A network rejects an observation of the wrong size, but it cannot detect a wrong one of the same size."""
        owners = [self, *(cls for cls in type(self).__mro__ if cls is not FleetAgent)]
        named = any("observation" in vars(owner) for owner in owners)
        if not named and replace(spaces, observation="twin").features == spaces.features:
            raise InputError(
                f"{type(self).__name__}: raw and twin have the same size here; "
                "set observation to the one that it was trained on"
            )

    def _check(self) -> None:
        validate(_Settings, {key: getattr(self, key) for key in _Settings.model_fields}, Source(type(self).__name__))


def fleet_controller(
    make_agent: Callable[[FleetSpaces], Callable[[Floats32], Any]], metadata: Mapping[str, Any]
) -> FleetAgent:
    """Fly the fleet with a function from the UAVs' observations [U, size] to their actions."""
    agents = functools.cache(make_agent)

    class SavedPolicy(FleetAgent):
        _trained_with: ClassVar = {key: metadata[key] for key in ("belief", "fading")}

        def act(self, observation: Floats32) -> Any:
            spaces = self._observer.spaces
            return agents(spaces)(observation.reshape(spaces.uavs, -1))

    return SavedPolicy(None, metadata["observation"], metadata["actions"])


def by_agent(observer: Observer, *, with_users: bool) -> dict[str, Floats32]:
    """The first episode's observations, by the agents' names."""
    groups = {"uav": observer.uavs[0], **({"user": observer.users()[0]} if with_users else {})}
    return {f"{kind}_{number}": row.copy() for kind, rows in groups.items() for number, row in enumerate(rows)}


def actions_of(actions: Any, names: Sequence[str]) -> tuple[list[Any], list[Any] | None]:
    """The UAVs' actions, and the users' if they are agents."""
    if not isinstance(actions, Mapping) or set(actions) != set(names):
        given = list(actions) if isinstance(actions, Mapping) else actions
        raise InputError(f"actions: expected one for each of {names[0]} to {names[-1]}, by name, not {given!r:.80}")
    uavs, users = ([actions[name] for name in names if name.startswith(kind)] for kind in ("uav", "user"))
    return uavs, users or None
