"""A saved policy for a user's own loop."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.learners import EnvView
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.policies import LearnerFiles
from dtmec_ray.learning.policy_files import METADATA_FILE, PolicyFiles
from dtmec_ray.problems.custom.open_env import ONE_AGENT, OpenEnv, given_mask
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.user_code.location import CodeContext, guarded


class LoadedPolicy:
    """A saved policy that takes observations and gives actions in the env's own units."""

    def __init__(self, folder: Path, find_spaces: Callable[[], EnvSpaces], *, trust: bool) -> None:
        if not (folder / METADATA_FILE).is_file():
            raise InputError(f"{folder} has no {METADATA_FILE}; the column `policy` of results.csv names such folders")
        saved = LearnerFiles.find(folder, trust=trust) or PolicyFiles.find(str(folder), [Path()])
        if saved.metadata.problem != "custom":
            raise InputError(f"{folder} is for the problem {saved.metadata.problem}; use dtmec_ray.solve or evaluate")
        self._actor = None
        if isinstance(saved, LearnerFiles):
            self._actor = saved.actor()
            names, observations, actions = self._actor.spaces
            self._spaces = EnvSpaces(observations, actions, names)
        else:
            from dtmec_ray.learning.policy_network import act_maker

            stored = saved.metadata.sizes["spaces"]
            self._spaces = guarded(METADATA_FILE, EnvSpaces.from_json, stored) if stored else find_spaces()
            self._network = act_maker(saved)(self._spaces)
        self._names = self._spaces.names or [ONE_AGENT]
        self.reset()

    def reset(self) -> None:
        """Call this before each episode, for a learner that keeps a memory."""
        if self._actor:
            self._actor.begin()

    def act(self, observation: Any, env: Any = None, info: Any = None) -> Any:
        """The action; for several agents, both are dicts. A mask comes from `info`, or from `env.action_masks()`."""
        is_parallel = self._spaces.names is not None
        observations = observation if is_parallel else {ONE_AGENT: observation}
        playing = [name for name in self._names if name in observations]
        if is_parallel and isinstance(getattr(env, "agents", None), list):
            playing = [name for name in playing if name in env.agents]
        rows = self._rows(observations, (info if is_parallel else {ONE_AGENT: info}) or {}, env, playing)
        if self._actor:
            masks = {name: self._spaces.mask_in(rows[agent], agent) for agent, name in enumerate(self._names)}
            return self._actor.act(
                observation, EnvView(env, playing, lambda: masks if is_parallel else masks[ONE_AGENT])
            )
        chosen = self._network(rows)
        actions = {
            name: self._spaces.env_action(agent, chosen[agent])
            for agent, name in enumerate(self._names)
            if name in playing
        }
        return actions if is_parallel else actions[ONE_AGENT]

    def _rows(
        self, observations: Mapping[Any, Any], infos: Mapping[Any, Any], env: Any, playing: list[Any]
    ) -> Floats32:
        opened = None
        if env is not None and self._spaces.branches:
            opened = OpenEnv(env, type(env).__name__, CodeContext(None), [])
            opened.playing = playing
        rows = self._spaces.blank_rows.copy()
        for agent, name in enumerate(self._names):
            if name not in observations:
                continue
            seen = observations[name]
            info = infos.get(name) or {}
            mask = opened.mask(name, seen, info) if opened else given_mask(seen, info)
            try:
                self._spaces.write(rows[agent], agent, seen, mask if self._spaces.branches else None)
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                space = self._spaces.observation_spaces[agent]
                raise InputError(f"the observation does not fit the policy's space {space}: {error}") from None
        return rows
