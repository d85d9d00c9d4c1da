"""Reusing the work that an earlier release stored in a run folder.

A run finds each piece of work that its study needs by the hash that the earlier release gave it, and stores it under
today's hash. The old hash proves that the code and the data are still the same. No old file is changed, so a kill at
any moment loses nothing.
"""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from dtmec_ray.config.text import read_text
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import USUAL_TARGET_EVERY
from dtmec_ray.errors import warn
from dtmec_ray.files import digest
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.runs.manifest import FORMAT, CellRecord, read_manifest
from dtmec_ray.runs.records import (
    EVALUATIONS,
    TRIALS,
    TrialRecord,
    stored_name,
)
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.upgrade import (
    MAPPO_BEFORE_0_5,
    Keys,
    config_parts,
    copy_evaluations,
    copy_validations,
    old_record,
    release_of,
    trial_record,
)
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.policies import BuiltInRule, OwnRule
from dtmec_ray.studies.study import CURVE_EPISODES
from dtmec_ray.user_code.data_files import DataFile, data_files
from dtmec_ray.user_code.plugins import Plugin
from dtmec_ray.user_code.sources import imported_names

_KEPT_MANIFEST = "state/manifest_1.json"
_ADOPTED = "state/adopted.json"  # The cells that were looked up already. A later run skips them.
# What earlier releases got wrong: a world's trait, the release that fixed it, the schemes, and the fault.
_FAULTS = (
    ("mask method", 0.4, "any", "action_masks() was ignored"),
    ("absent agents", 0.4, "algorithm", "agents were trained on steps in which they did not play"),
    ("integer actions", 0.4, "any", "integers in a Box of actions were not drawn evenly"),
    ("shared state", 0.4, "any", "copies of the env that share state were played side by side"),
    ("turns", 0.5, "algorithm", "a reward that came after an agent's turn was lost"),
    ("no last observation", 0.5, "algorithm", "a truncated agent without a last observation learned from zeros"),
    ("several agents", 0.5, "maddpg matd3", "a batch had fewer joint transitions than batch_size"),
    ("integer actions", 0.5, "greedy", "greedy did not try all integers of a Box"),
    ("task file", 0.5, "any", "a task file was split by the order of its rows"),
)
# Settings of a user's config class that 0.1 overwrote.
_CLASS_KEYS = (
    r"\b(dueling|double_q|n_step|grad_clip|td_error_loss_fn|target_network_update_freq|replay_buffer_config"
    r"|num_steps_sampled_before_learning_starts|rollout_fragment_length|min_\w+_per_iteration)\b"
)


def keep_old_manifest(store: Store) -> None:
    """Save the old manifest before a run replaces it."""
    data = read_manifest(store)
    if data and data.get("format") != FORMAT:
        store.write_json(_KEPT_MANIFEST, _with_config(data, store))


class OldFolder:
    """Adopts the work of an earlier release."""

    def __init__(self, old: Keys, store: Store, study: Study) -> None:
        self.faults: dict[str, str] = {}  # By the hash of a trial or a rule whose old results were wrong.
        self._old = old
        self._store = store
        self._study = study
        self._release = release_of(old)
        self._sources = store.read_json("state/sources.json") or {}
        self._files = {reference: dict(files) for reference, files in old.get("files", {}).items()}
        for later in store.each(store.read_json, store.listing("state/reads")):
            for reference, files in (later or {}).items():
                self._files[reference] = files | self._files.get(reference, {})
        self._present = {name.split("/")[2][:16] for part in (TRIALS, EVALUATIONS) for name in store.listing(part)}

    @classmethod
    def find(cls, store: Store, study: Study) -> "OldFolder | None":
        """The folder's old work; None if it holds no work of an earlier release."""
        data = read_manifest(store)
        old = _with_config(data, store) if data and data.get("format") != FORMAT else store.read_json(_KEPT_MANIFEST)
        return cls(old, store, study) if old else None

    def adopt(self, cells: Iterable[Cell]) -> None:
        """Store under today's hashes what the old folder has of these cells."""
        done = set(self._store.read_json(_ADOPTED) or ())
        tried = {digest(cell.policy_key, [each.key for each in cell.scorings.values()]): cell for cell in cells}
        new = {key: cell for key, cell in tried.items() if key not in done}
        for cell in new.values():
            if all(map(self._has_its_code, cell.plugins)):
                if cell.trial:
                    self._adopt_trial(cell, cell.trial)
                elif isinstance(cell.policy, BuiltInRule | OwnRule) and not self._is_wrong(cell):
                    self._adopt_evaluations(cell, self._rule_identity(cell.policy), None)
        if new:
            self._store.write_json(_ADOPTED, sorted(done | new.keys()))

    def _adopt_trial(self, cell: Cell, job: TrialJob) -> None:
        found = next(self._old_trials(cell, job), None)
        if found is None or self._is_wrong(cell):
            return
        key, validation_episodes = found
        listed = self._old["trials"][key]
        old = old_record(self._store, listed["name"])
        policy = old["checkpoints"] and self._store.read_json(f"{old['checkpoints'][-1]['policy']}/policy.json")
        if (policy or {}).get("holds") == "actions":
            self.faults[job.key] = "an earlier release scored only a part of this learner"
            return
        trial = trial_record(old, f"{TRIALS}/{job.key}", listed["stops"], self._reads(cell.plugins))
        trial.error = ""
        validated = [each["validation"] for each in old["checkpoints"]]
        definitions = {name: old["definitions"].get(name, "") for name in (validated or [{}])[0]}
        for checkpoint, means in zip(trial.checkpoints, validated, strict=True):
            for name in definitions.keys() & cell.measures.definitions.keys():  # Before 0.4 a metric had no curve.
                on_curve = means[name] if validation_episodes <= CURVE_EPISODES else math.nan
                checkpoint.curve[-1]["scores"].setdefault(stored_name("validation", name, definitions), on_curve)
        if job.key not in self._present:
            is_resumable = isinstance(job.agent, AgentConfig) and old["status"] == "unfinished" and trial.checkpoints
            last = trial.checkpoints[-1].stop if is_resumable else 0
            if archive := last and self._store.read(f"{TRIALS}/{listed['name']}/checkpoint_{last:06d}.zip"):
                self._store.write(trial.archive(last), archive)
            trial.save(self._store)
            self._present.add(job.key)
        metrics = {name: text for name, text in definitions.items() if name not in ("return_bound", "gap")}
        is_measured_alike = cell.measures.definitions in ({}, metrics)
        if validation_episodes == job.evaluation.validation_episodes and is_measured_alike:
            copy_validations(self._store, old, CellRecord.of(cell), trial, self._present)
        self._adopt_evaluations(cell, key, trial)

    def _adopt_evaluations(self, cell: Cell, identity: Any, trial: TrialRecord | None) -> None:
        if "recorded paths" in cell.world.traits:  # The test episodes took other pieces of the paths.
            return
        evaluation = cell.evaluation
        episodes = evaluation.model_dump(include={"test_episodes", "validation_episodes", "tolerance"})
        key = _digest(self._fingerprint(cell.world, {}), identity, cell.allocation, episodes)
        details = cell.scorings.get("details")
        details_key = details and _digest(key, details.distributions, evaluation.trace)
        with_reads = trial or TrialRecord("", reads=self._reads(cell.plugins))
        copy_evaluations(self._store, key, details_key or None, CellRecord.of(cell), with_reads, self._present)

    def _old_trials(self, cell: Cell, job: TrialJob) -> Iterator[tuple[str, int]]:
        """The old hash and the validation episodes of each stored trial that is this one."""
        training = job.training.model_dump(exclude_defaults=True, exclude={"compile", "continue_to"})
        if job.training.target_every is None:
            training["target_every"] = USUAL_TARGET_EVERY
        agent: Any = job.agent
        variants = [training]
        if isinstance(agent, AgentConfig):
            if agent.is_sampled:
                return
            if agent.algorithm == "mappo" and MAPPO_BEFORE_0_5.items() <= job.training.rllib.items():
                others = {key: value for key, value in job.training.rllib.items() if key not in MAPPO_BEFORE_0_5}
                variants.append({key: value for key, value in training.items() if key != "rllib"})
                variants[-1] |= {"rllib": others} if others else {}
            identity = [self._identity(agent.algorithm), self._identity(agent.network), *agent.env_keys.values()]
            rivals = identity
        else:
            learner = self._identity(agent.learner)
            identity = ["learner", learner, dict(agent.args), agent.observation, agent.actions, agent.allocation]
            scheme = next(each for each in self._study.parts[cell.part].schemes if each.name == cell.scheme)
            rivals = [learner, scheme.args]
        for scoring in self._old["scorings"]:
            episodes = scoring["evaluation"] | {"tolerance": job.evaluation.tolerance}
            if min(episodes["validation_episodes"], CURVE_EPISODES) != job.curve_episodes:
                continue
            world = self._fingerprint(job.world, scoring["scenario"])
            for keys, engine in itertools.product(variants, ({}, {"compile": True})):
                for group in (None, _digest(world, rivals)):
                    key = _digest(world, identity, keys | engine, job.seed, episodes, group)
                    if self._ignored_a_setting(job):
                        if key in self._old["trials"]:
                            self.faults[job.key] = "an earlier release did not honour its settings"
                        key = _digest(key, "revised")
                    if key in self._old["trials"]:
                        yield key, episodes["validation_episodes"]

    def _ignored_a_setting(self, job: TrialJob) -> bool:
        """Whether 0.1 or 0.2 would have ignored one of its settings. Later releases gave such a trial another hash."""
        agent = job.agent
        training = job.training
        if not isinstance(agent, AgentConfig):
            return False
        buffer = training.rllib.get("replay_buffer_config")
        if training.rllib.get("dueling") or (isinstance(buffer, dict) and "type" in buffer):
            return True
        if isinstance(agent.algorithm, Plugin):
            return any(re.search(_CLASS_KEYS, text) for _, text in self._texts(agent.algorithm))
        if agent.algorithm in ("ddqn", "dqn") and training.sampler == "fast":
            spaces = agent.spaces(job.world)
            return training.copies_within_a_step(training.steps_per_update or spaces.turns, spaces.agents)
        return agent.algorithm.lower() == "ppo" and "vf_clip_param" not in training.rllib

    def _is_wrong(self, cell: Cell) -> bool:
        kinds = {"any", getattr(cell.policy, "name", "")} if not cell.trial else {"any"}
        if cell.trial and isinstance(cell.trial.agent, AgentConfig):
            kinds |= {"algorithm", cell.trial.agent.algorithm_name.lower()}
        for trait, fixed_in, schemes, fault in _FAULTS:
            if trait in cell.world.traits and self._release < fixed_in and kinds.intersection(schemes.split()):
                self.faults[cell.policy_key] = f"in an earlier release {fault}"
                return True
        return False

    def _fingerprint(self, world: Any, scoring: Keys) -> str:
        """The old hash of a scenario. It omitted keys at their defaults, so if a default changes, restore it here."""
        scenario = world.scenario
        if hasattr(world, "arrays"):
            from_files = {"devices", "hover_points", "user_positions", "tasks", "traces"}
            keys = scenario.model_dump(exclude=from_files, exclude_defaults=True)
            arrays = [b"" if array is None else array.astype(np.float32).tobytes() for array in world.arrays]
            return hashlib.sha256(json.dumps(keys, sort_keys=True).encode() + b"|".join([*arrays, b""])).hexdigest()
        scenario = type(scenario)(**scenario.model_dump() | scoring)
        keys = scenario.model_dump(mode="json", exclude_defaults=True, exclude={"metrics"})
        definitions = problem_of(scenario).measures(scenario).definitions
        metrics = {
            name: json.loads(text or "{}") for name, text in definitions.items() if text or name != "episode_return"
        }
        if metrics:
            keys["metrics"] = metrics if any(metrics.values()) else list(metrics)
        of_keys = hashlib.sha256(json.dumps(keys | {"problem": scenario.problem}, sort_keys=True).encode()).hexdigest()
        return hashlib.sha256((of_keys + repr([self._texts(each) for each in world.plugins])).encode()).hexdigest()

    def _rule_identity(self, rule: BuiltInRule | OwnRule) -> Any:
        if isinstance(rule, BuiltInRule):
            return rule.identity
        return [*self._identity(rule.given), *([dict(rule.args)] if rule.args else [])]

    def _identity(self, named: str | Plugin) -> Any:
        return [named.reference, self._texts(named)] if isinstance(named, Plugin) else named

    def _texts(self, plugin: Plugin) -> tuple[tuple[str, str], ...]:
        """The source that an old hash covered: the class's module, and the files beside it that the module imports."""
        if stored := self._sources.get(plugin.reference):
            return tuple((name, text) for name, text in stored["sources"])
        if plugin.packed:
            return (("__main__", plugin.packed.digest),)
        files = {file.module: file for file in plugin.location.files if file.path.parent == plugin.location.folder}
        texts: dict[str, str] = {}
        waiting = [plugin.location.module] if plugin.location.folder in self._study.folders else []
        for name in waiting:
            if name in files and name not in texts:
                texts[name] = read_text(files[name].path)
                waiting += imported_names(files[name])
        return tuple(sorted(texts.items()))

    def _has_its_code(self, plugin: Plugin) -> bool:
        """Check the code that the old hashes omitted: that of packages and, in 0.4, all code whose text was stored."""
        if "files" in self._old:
            stored = self._files.get(plugin.reference, {})
            return all(stored.get(name) == code for name, code in plugin.code)
        hashed = dict(self._texts(plugin))
        others = {file.module: file.content for file in plugin.location.files if file.module not in hashed}
        if others and "packages" not in self._old:
            warn(
                f"{self._store.shown} does not say which code of {plugin.reference} gave its results; "
                "if you have edited it, use a new --out"
            )
        code = hashlib.sha256(repr(sorted(others.items())).encode()).hexdigest()[:12] if others else ""
        return bool(self._old.get("packages", {}).get(plugin.reference, code) == code)

    def _reads(self, plugins: Sequence[Plugin]) -> list[DataFile]:
        """The data files of the old work. Before 0.4 they were not tracked, so they are assumed to be unchanged."""
        if "files" not in self._old:
            return data_files(plugins)
        reads = []
        for plugin in plugins:
            for name, checksum in self._files.get(plugin.reference, {}).items():
                if name not in dict(plugin.code):
                    reads.append(DataFile(plugin.reference, name, "", checksum))
        return reads


def _digest(*content: Any) -> str:
    return digest(*content)[:12]


def _with_config(old: Keys, store: Store) -> Keys:
    """The old manifest plus `scorings`: the keys that were in a trial's hash but did not affect training."""
    scorings = []
    for name, part in config_parts(store).items():
        metrics = {key: value for key, value in part["scenario"].items() if key == "metrics"}
        first = old.get("first_scoring", {}).get(name, {"scenario": metrics} | part["evaluation"])
        episodes = {
            "test_episodes": first["test_episodes"],
            "validation_episodes": part["evaluation"]["validation_episodes"],
        }
        scorings.append({"scenario": first["scenario"], "evaluation": episodes})
    return old | {"scorings": list({digest(each): each for each in scorings}.values())}
