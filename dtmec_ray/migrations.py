"""Everything that lets what earlier releases stored open today, and keep its hashes.

The first three releases all called themselves 0.1.0. Here they are 0.1, 0.2 and 0.3, as in docs/architecture.md.
"""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dtmec_ray.version import THIS_RELEASE, Release, __version__, release_of

if TYPE_CHECKING:
    from dtmec_ray.studies.loading import Study

_V0_1 = (0, 1, 0)
_V0_2 = (0, 2, 0)
_V0_3 = (0, 3, 0)
_V0_4 = (0, 4, 0)
_V0_5 = (0, 5, 0)

# What earlier releases got wrong: the release that fixed it, the schemes whose results it touched, and the fault.
CORRECTIONS = {
    "masks": (_V0_4, "any", "action_masks() was ignored"),
    "absent agents": (_V0_4, "algorithm", "agents were trained on steps in which they did not play"),
    "integer draws": (_V0_4, "any", "integers in a Box of actions were not drawn evenly"),
    "shared state": (_V0_4, "any", "copies of the env that share state were played side by side"),
    "turns": (_V0_5, "algorithm", "a reward that came after an agent's turn was lost"),
    "last observation": (_V0_5, "algorithm", "a truncated agent without a last observation learned from zeros"),
    "joint batch": (_V0_5, "maddpg matd3", "a batch had fewer joint transitions than batch_size"),
    "integer search": (_V0_5, "greedy", "greedy did not try all integers of a Box"),
    "task file": (_V0_5, "any", "a task file was split by the order of its rows"),
}

# Before 0.3 the target was copied at most once a step. What that did at its default of 10 is `target_every: null`.
CAPPED_TARGET_EVERY = 10
# What a compiled trial's key held besides. A folder that has such a trial keeps that key for it.
COMPILED_BEFORE_0_5 = {"compile": True}
# The measures of a trial's record that names none.
FIRST_CURVE_MEASURES = ("objective_j", "misses", "lower_bound_j")
# An evaluation file's key for the main measure after each round of refinement, whatever its unit.
STORED_ROUNDS = "rounds_j"
# Format 1 of policy.json has these sizes for every problem, as 0 where there are none.
FIRST_POLICY_SIZES = {"users": 0, "devices": 0, "points": 0}
_UNHASHED_POLICY_KEYS = ("problem", "uavs", "belief")  # The weights tell these apart.
# Settings of a user's config class that 0.1 overwrote.
_CLASS_KEYS = (
    r"\b(dueling|double_q|n_step|grad_clip|td_error_loss_fn|target_network_update_freq|replay_buffer_config"
    r"|num_steps_sampled_before_learning_starts|rollout_fragment_length|min_\w+_per_iteration)\b"
)
_LEARNING_KEYS = ("algorithm", "network", "observation", "actions")
# Built-in schemes that came after 0.1. A study that gives one of these names those keys means its own scheme.
_LATER_SCHEMES: dict[tuple[str, str], tuple[str, ...]] = {
    **{("diten", name): _LEARNING_KEYS for name in ("dueling_ddqn", "n_step_ddqn", "per_ddqn", "lookahead")},
    **{("custom", name): _LEARNING_KEYS for name in ("constant", "greedy", "pso", "ga")},
    ("diten", "twin_general"): ("network",),
    **{("fleet", name): _LEARNING_KEYS for name in ("lookahead", "td3", "ddpg", "maddpg", "matd3")},
    **{("fleet", name): _LEARNING_KEYS for name in ("mappo_sets", "sac_sets", "sac_shares", "kmeans_shares")},
}
# A notebook's class is hashed with the full names of our classes that it uses. These are the modules in those names,
# wherever the classes lie today. A public name that is not listed counts as being in `dtmec_ray` itself.
_HASHED_MODULES = {
    "problems.diten.custom": ("Decision", "Policy"),
    "problems.diten.envs.batch": ("GymAgent",),
    "problems.diten.envs.single": ("DitenEnv",),
    "problems.diten.view": ("SlotView",),
    "problems.fleet.envs.agent": ("FleetAgent",),
    "problems.fleet.envs.parallel": ("FleetParallelEnv",),
    "problems.fleet.envs.single": ("FleetEnv",),
    "problems.fleet.view": ("FleetPolicy", "FleetView"),
    "errors": ("DtmecError", "InputError", "InputWarning"),
    "api.explanations": ("Explanation", "explain"),
    "api.instances": ("Result", "instance", "score", "solve"),
    "api.policies": ("benchmark", "evaluate"),
    "api.studies": ("load_results", "report", "run", "status"),
    "execution.ray_start": ("embedded_ray",),
    "rllib_envs": ("register_with_rllib",),
}


@dataclass(frozen=True)
class FolderOrigin:
    """Which releases wrote a run folder, and all that is therefore special to it. The default is a new folder."""

    began_with: Release = THIS_RELEASE  # Its training defaults hold in the folder for good.
    last_run_by: Release = THIS_RELEASE
    knows_packages: bool = True  # Whether it has digests of the user's packages.

    @classmethod
    def of(cls, manifest: Mapping[str, Any] | None) -> "FolderOrigin":
        if manifest is None:
            return cls()
        if "began_with" in manifest:
            return cls(release_of(manifest["began_with"]), release_of(manifest["last_run_by"]))
        if manifest.get("target_every_counted"):
            release = _V0_3
        elif manifest.get("rllib_checked"):
            release = _V0_2
        else:
            release = _V0_1
        return cls(release, release, knows_packages="packages" in manifest)

    def manifest_keys(self) -> dict[str, str]:
        """What a run of this release writes into the manifest."""
        return {"began_with": ".".join(map(str, self.began_with)), "last_run_by": __version__}

    def same_setting(self, key: str, stored: Any, today: Any) -> bool:
        """Whether the folder's value of a key and a study's other value mean the same training."""
        capped_copies = self.last_run_by < _V0_3
        return capped_copies and (key, stored, today) == ("training.target_every", CAPPED_TARGET_EVERY, None)

    def unchecked_trials_warning(self, stored_study: Callable[[], "Study | None"]) -> str:
        """For a folder of 0.1 whose trials may not have been trained as its config says; empty for any other."""
        if self.last_run_by > _V0_1:
            return ""
        study = stored_study()
        names = []
        for part in study.parts.values() if study else ():
            sweeps_rllib = any(key.startswith("training.rllib") for key in (*part.sweep, *part.search.space))
            for scheme in part.schemes:
                is_plain_dqn = scheme.algorithm in ("ddqn", "dqn") and not scheme.training.get("rllib")
                if scheme.algorithm and (sweeps_rllib or not is_plain_dqn):
                    names.append(scheme.name)
        if not names:
            return ""
        return (
            f"{', '.join(dict.fromkeys(names))}: trained by a release that ignored some RLlib settings, such as "
            "dueling, and crippled PPO's critic. Run the study here again: that checks each setting and retrains what "
            "differs."
        )

    def unknown_code_warning(self, in_packages: Sequence[str]) -> str:
        """For a folder that has results of classes in a user's packages, but no digest of their code."""
        if self.knows_packages or not in_packages:
            return ""
        name = in_packages[0]
        return f"the folder does not say which code of {name} gave its results; if you edited it, use a new --out"

    @property
    def hashes_text(self) -> bool:
        """Whether keys hold the text of a user's code that the folder does not store."""
        return self.began_with < _V0_4

    def fault_in(self, corrections: Sequence[str], algorithm: str | None, policy: str | None) -> str:
        """Which of a world's `corrections` the folder's results of such a scheme lack; empty if none."""
        kinds = {"any", policy, *(("algorithm", algorithm.lower()) if algorithm else ())}
        for fixed_in, touched, fault in (CORRECTIONS[name] for name in corrections):
            if self.began_with < fixed_in and kinds.intersection(touched.split()):
                return fault
        return ""


def with_earlier_defaults(part: dict[str, Any], problem: str, release: Release) -> dict[str, Any]:
    """A part's unchecked keys, with the defaults that held when its folder began."""
    if release >= _V0_5:
        return part
    if problem == "fleet":
        part = part | {"scenario": {"hover_points": {"grid": [25, 25]}} | part["scenario"]}
    return with_stored_keep(part)


def with_stored_keep(config: dict[str, Any]) -> dict[str, Any]:
    """Before 0.5, `search.keep` was `all` by default, and a config.yaml left that out."""
    if isinstance(config.get("include"), dict):
        return config | {
            "include": {
                name: with_stored_keep(part) if isinstance(part, dict) else part
                for name, part in config["include"].items()
            }
        }
    return config | {"search": {"keep": "all"} | config["search"]} if isinstance(config.get("search"), dict) else config


def has_other_package_code(manifest: Mapping[str, Any], reference: str, modules: Mapping[str, bytes]) -> bool:
    """Before 0.4, a manifest had one digest for all of a class's modules that keys do not hold."""
    present = hashlib.sha256(repr(sorted(modules.items())).encode()).hexdigest()[:12] if modules else ""
    return bool(manifest.get("packages", {}).get(reference, present) != present)


def superseded_trials(manifest: Mapping[str, Any] | None, keys: Mapping[str, str]) -> dict[str, str]:
    """By their old keys, the names of the folder's trials that are trained again. `keys` maps today's to the old."""
    known = manifest["trials"] if manifest else {}
    superseded = {}
    for new, old in keys.items():
        if old in known and new not in known and old not in keys:
            superseded[old] = known[old]["name"]
    return superseded


def was_trained_otherwise(algorithm: Any, rllib: Mapping[str, Any], *, copies_within_a_step: bool) -> bool:
    """Whether an earlier release ignored or botched one of these settings. Such a trial has another key today."""
    if any(re.search(_CLASS_KEYS, source) for _, source in getattr(algorithm, "sources", ())):
        return True
    clipped_critic = isinstance(algorithm, str) and algorithm.lower() == "ppo" and "vf_clip_param" not in rllib
    buffer = rllib.get("replay_buffer_config")
    own_buffer = isinstance(buffer, dict) and "type" in buffer
    return bool(clipped_critic or rllib.get("dueling") or own_buffer or copies_within_a_step)


def algorithm_for_defaults(algorithm: str, release: Release) -> str:
    """The name under which an algorithm's defaults are looked up. Before 0.4, a name in capitals found none."""
    return algorithm if release <= _V0_3 else algorithm.lower()


def is_own_scheme(problem: str, name: str, keys: Mapping[str, Any]) -> bool:
    """Whether a scheme with a built-in name was the user's own before that name was taken."""
    return any(key in keys for key in _LATER_SCHEMES.get((problem, name), ()))


def hashed_policy_metadata(stored: Mapping[str, Any]) -> str:
    """The content of policy.json as the text that keys hold. Its first word is a part of that format."""
    listed = [f"{key}={value!r}" for key, value in stored.items() if key not in _UNHASHED_POLICY_KEYS]
    return f"Card({', '.join(listed)})"


def hashed_name(module: str, name: str) -> str:
    """The full name of a class or function as it is hashed. For one of ours it does not depend on its place."""
    if module.partition(".")[0] != "dtmec_ray":
        return f"{module}.{name}"
    for hashed_module, names in _HASHED_MODULES.items():
        if name in names:
            return f"dtmec_ray.{hashed_module}.{name}"
    return f"dtmec_ray.{name}"


def env_steps_in(runner_state: Mapping[str, Any], steps_per_episode: int) -> int:
    """The checkpoints of 0.1 count only the episodes."""
    return int(runner_state.get("env_steps", runner_state["episodes_done"] * steps_per_episode))
