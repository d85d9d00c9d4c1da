"""Everything that lets what earlier releases stored open today. Nothing else in the package knows of them.

Release 1 has format 1 of studies, run folders and saved policies. Release 2 added the fleet and the twin's error.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from pydantic import BaseModel

# The fields that a class had when it was first hashed. They are always in its hash, and later ones only where they
# differ from their defaults. So a field may be added, but a default must never change.
_FIRST_FIELDS = {
    "Agent": ("algorithm", "network", "observation", "actions", "allocation"),
    "Plugin": ("reference", "sources"),
    "PolicyFiles": ("card", "weights", "network"),
    "Evaluation": ("test_episodes", "validation_episodes", "tolerance"),
    "Card": (
        "format", "network", "hidden", "observation", "actions", "allocation", "users", "devices", "points", "origin",
    ),
    "TwinError": ("spread", "memory", "sync_slots", "sync_j"),
    "Rotor": (
        "blade_power_w", "induced_power_w", "tip_speed_mps", "induced_speed_mps", "drag_ratio", "air_density_kg_m3",
        "solidity", "disc_area_m2",
    ),
}  # fmt: skip
_NEVER_HASHED = {"Card": ("problem", "uavs", "belief")}  # Release 2 left them out; the weights tell them apart.

# What a manifest says of the release that wrote it: each flag is a fault that its trials do not have.
MANIFEST_FLAGS = {"rllib_checked": True, "target_every_counted": True}
# What the curve of a trial's record has where the record does not say.
FIRST_CURVE_MEASURES = ("objective_j", "misses", "lower_bound_j")
# Settings of a user's config class that release 1 overwrote.
_CLASS_KEYS = (
    r"\b(dueling|double_q|n_step|grad_clip|td_error_loss_fn|target_network_update_freq|replay_buffer_config"
    r"|num_steps_sampled_before_learning_starts|rollout_fragment_length|min_\w+_per_iteration)\b"
)
# Release 2 copied the target at most once a step. What it did at its default of 10 is `target_every: null` today.
CAPPED_TARGET_EVERY = 10
_LEARNING_KEYS = ("algorithm", "network", "observation", "actions")
# Built-in schemes that came after release 1. A study that gives one of these names those keys means its own scheme.
_LATER_SCHEMES: dict[tuple[str, str], tuple[str, ...]] = {
    **{("diten", name): _LEARNING_KEYS for name in ("dueling_ddqn", "n_step_ddqn", "per_ddqn", "lookahead")},
    ("diten", "twin_general"): ("network",),
    **{("fleet", name): _LEARNING_KEYS for name in ("lookahead", "td3", "ddpg", "maddpg", "matd3")},
    **{("fleet", name): _LEARNING_KEYS for name in ("mappo_sets", "sac_sets", "sac_shares", "kmeans_shares")},
}


def stable_fields(thing: BaseModel) -> dict[str, Any]:
    """The content of a config section as it is hashed or stored, which a new field at its default leaves alone."""
    name, every = _first_class(thing), thing.model_dump()
    later = (key for key in thing.model_dump(exclude_defaults=True) if key not in _NEVER_HASHED.get(name, ()))
    return {key: every[key] for key in (*_FIRST_FIELDS[name], *later)}


def stable_form(thing: Any) -> Any:
    """The same for a name, a plugin, an agent or a saved policy."""
    if isinstance(thing, BaseModel):
        return f"{_first_class(thing)}({', '.join(f'{k}={v!r}' for k, v in stable_fields(thing).items())})"
    if not is_dataclass(thing):
        return thing
    first = _FIRST_FIELDS[_first_class(thing)]
    later = {f.name: getattr(thing, f.name) for f in fields(thing) if f.name not in first}
    changed = {f.name: later[f.name] for f in fields(thing) if f.name in later and later[f.name] != f.default}
    return [*(stable_form(getattr(thing, name)) for name in first), *([changed] if changed else [])]


def _first_class(thing: Any) -> str:
    return next(cls.__name__ for cls in type(thing).__mro__ if cls.__name__ in _FIRST_FIELDS)


def stable_training(training: BaseModel) -> dict[str, Any]:
    """The training keys as they are hashed."""
    keys = training.model_dump(exclude_defaults=True)
    return keys | {"target_every": CAPPED_TARGET_EVERY} if keys.get("target_every", 0) is None else keys


def was_trained_otherwise(algorithm: Any, rllib: Mapping[str, Any], *, copies_within_a_step: bool) -> bool:
    """Whether an earlier release ignored or botched one of these settings. Such a trial has another key today."""
    if any(re.search(_CLASS_KEYS, source) for _, source in getattr(algorithm, "sources", ())):
        return True
    clipped_critic = isinstance(algorithm, str) and algorithm.lower() == "ppo" and "vf_clip_param" not in rllib
    buffer = rllib.get("replay_buffer_config")
    own_buffer = isinstance(buffer, dict) and "type" in buffer
    return bool(clipped_critic or rllib.get("dueling") or own_buffer or copies_within_a_step)


def same_setting(manifest: Mapping[str, Any] | None, key: str, stored: Any, today: Any) -> bool:
    """Whether a folder's value of a key and a study's other value mean the same training."""
    capped = manifest is not None and not manifest.get("target_every_counted")
    return capped and (key, stored, today) == ("training.target_every", CAPPED_TARGET_EVERY, None)


def is_own_scheme(problem: str, name: str, keys: Mapping[str, Any]) -> bool:
    """Whether a scheme with a built-in name was the user's own before that name was taken."""
    return any(key in keys for key in _LATER_SCHEMES.get((problem, name), ()))


def unchecked_trials_warning(manifest: Mapping[str, Any] | None, stored_study: Callable[[], Any]) -> str:
    """For a folder of release 1 whose trials may not have been trained as its config says; empty for any other."""
    if manifest is None or manifest.get("rllib_checked") or (study := stored_study()) is None:
        return ""
    names = [
        scheme.name
        for part in study.parts.values()
        for scheme in part.schemes
        if scheme.trains
        and (
            scheme.algorithm not in ("ddqn", "dqn")
            or scheme.training.get("rllib")
            or any(key.startswith("training.rllib") for key in (*part.sweep, *part.search.space))
        )
    ]
    if not names:
        return ""
    return (
        f"{', '.join(dict.fromkeys(names))}: trained by a release that ignored some RLlib settings, such as dueling, "
        "and crippled PPO's critic. Run the study here again: that checks each setting and retrains what differs."
    )


def unknown_code_warning(manifest: Mapping[str, Any] | None, packages: Mapping[str, str]) -> str:
    """For a folder that has results of a user's package, but no digest of its code."""
    unknown = [reference for reference, digest in packages.items() if digest]
    if manifest is None or "packages" in manifest or not unknown:
        return ""
    return f"the folder does not say which code of {unknown[0]} gave its results; if you edited it, use a new --out"


def superseded_trials(manifest: Mapping[str, Any] | None, keys: Mapping[str, str]) -> dict[str, str]:
    """By their old keys, the names of the folder's trials that are trained again. `keys` maps today's to the old."""
    known = manifest["trials"] if manifest else {}
    return {
        old: known[old]["name"] for new, old in keys.items() if old in known and new not in known and old not in keys
    }


def env_steps_in(runner_state: Mapping[str, Any], steps_per_episode: int) -> int:
    """Release 1's checkpoints count only the episodes."""
    return int(runner_state.get("env_steps", runner_state["episodes_done"] * steps_per_episode))
