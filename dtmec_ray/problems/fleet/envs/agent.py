"""An agent that was trained on one of the envs, as a policy to score."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.errors import InputError, warn
from dtmec_ray.inputs.schema import Section, validate
from dtmec_ray.inputs.yaml_files import Source
from dtmec_ray.model.batch import InstanceBatch
from dtmec_ray.problems.fleet.assignment import first_come
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.shape import ActionSet, FleetShape, Observation
from dtmec_ray.problems.fleet.envs.slots import SlotBatch
from dtmec_ray.problems.fleet.envs.steering import numbers
from dtmec_ray.problems.fleet.view import FleetView


class _Settings(Section):
    observation: Observation
    actions: ActionSet
    agents: Literal["one", "uavs", "all"]


class FleetAgent:
    """An agent that was trained on one of the fleet's envs elsewhere, as a policy to score.

    For a study, write a subclass with `act` and `reset` as methods, and the others as class attributes.

    Args:
        act: Gets what its env's `step` returns as observations, and gives what that `step` takes.
        observation, actions: The settings of its env. The defaults are `raw` and `discrete`.
        agents: "one" for `dtmec_ray/Fleet-v0`, which is the default, and else that of `FleetParallelEnv`.
        reset: For an agent with a state, such as an LSTM. It is called before each episode.

    >>> agent = dtmec_ray.FleetAgent(lambda observation: [1, 2, 3])  # east, north-east, north
    >>> len(dtmec_ray.evaluate(agent, "fleet", episodes=1, slots=5))
    1
    """

    observation: str = "raw"
    actions: str = "discrete"
    agents: str = "one"
    _belief: bool | None = None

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

    def act(self, observation: Any) -> Any:
        raise InputError("give FleetAgent a function act, or a subclass the method")

    def move(self, view: FleetView) -> Ints:
        now, points = view._now, view.uav_points[None]
        if not view.slot:
            self._check()
            shape = FleetShape.of(now, self.observation, self.actions, self._belief)
            self._warn_if_ambiguous(shape)
            self._observer = Observer(shape, now, view._moves, view.slots, view._allocation, [view.rng])
        self._observer.begin(SlotBatch.of(InstanceBatch([now]), 0), view.slot, points)
        if self.agents == "one":
            moves = self.act(self._observer.uavs.flatten())
        else:
            observations = by_agent(self._observer, with_users=self.agents == "all")
            moves, self._requests = actions_of(self.act(observations), list(observations))
        landed: Ints = self._observer.steering.landing(points, moves, self.actions)[0]
        return landed

    @property
    def assign(self) -> Callable[[FleetView, Ints], Ints]:
        if self.agents != "all":
            raise AttributeError("only where users are agents do they choose their options")
        shape = self._observer.shape
        requests = numbers(self._requests, (1, shape.users), shape.options, "user")
        return lambda view, points: first_come(requests, view._now)[0]

    def _warn_if_ambiguous(self, shape: FleetShape) -> None:
        """A network refuses an observation of another size, but not another one of the same size."""
        owners = [self, *(cls for cls in type(self).__mro__ if cls is not FleetAgent)]
        named = any("observation" in vars(owner) for owner in owners)
        if not named and replace(shape, observation="twin").features == shape.features:
            warn(
                f"{type(self).__name__}: no observation was named, so it gets raw; twin has the same size here, "
                "so say which it was trained on"
            )

    def _check(self) -> None:
        validate(_Settings, {key: getattr(self, key) for key in _Settings.model_fields}, Source(type(self).__name__))


def fleet_controller(
    make_agent: Callable[[FleetShape], Callable[[Floats32], Any]], observation: str, actions: str, belief: bool
) -> FleetAgent:
    """Fly the fleet with a function from the UAVs' observations [U, size] to their actions."""
    agents = functools.cache(make_agent)

    class SavedPolicy(FleetAgent):
        _belief = belief

        def act(self, observation: Floats32) -> Any:
            shape = self._observer.shape
            return agents(shape)(observation.reshape(shape.uavs, -1))

    return SavedPolicy(None, observation, actions)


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
