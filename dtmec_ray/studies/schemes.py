"""Schemes: who decides, and which allocation refines the plan."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_validator

from dtmec_ray.allocation.refine import Allocation
from dtmec_ray.envs.shape import ActionSet, Observation
from dtmec_ray.inputs.schema import Section, suggestion

_PAPER = {
    "algorithm": "ddqn",
    "network": "mlp",
    "observation": "paper",
    "actions": "paper",
    "allocation": "alternating",
}
_TWIN = {"algorithm": "ddqn", "network": "twin", "observation": "twin", "actions": "full", "allocation": "joint"}
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "paper_ddqn": ("The paper's method: Double-DQN on its state, then its Algorithm 2.", _PAPER),
    "paper_dqn": ("The same with DQN's target.", _PAPER | {"algorithm": "dqn"}),
    "fixed_cpu": ("paper_ddqn's policy, with the power step alone.", _PAPER | {"allocation": "power"}),
    "no_twin": ("paper_ddqn that polls its helpers (poll_bits, 1e5 unless set).", _PAPER | {"polls": True}),
    "local": ("Always local.", {"policy": "local", "allocation": "alternating"}),
    "greedy": ("The cheapest device.", {"policy": "greedy", "allocation": "alternating"}),
    "random": ("Uniform over the allowed options.", {"policy": "random", "allocation": "alternating"}),
    "twin_ddqn": ("Double-DQN on the twin's option costs, with the joint allocation.", _TWIN),
    "twin_dqn": ("The same with DQN's target.", _TWIN | {"algorithm": "dqn"}),
    "myopic": (
        "The cheapest allowed option now, with the joint allocation.",
        {"policy": "myopic", "allocation": "joint"},
    ),
    "optimal": ("Sees the whole episode; exact without budgets.", {"policy": "optimal", "allocation": "joint"}),
}
_LEARNING_KEYS = ("algorithm", "network", "observation", "actions")


class Scheme(Section):
    """A fixed `policy`, or an `algorithm` that trains a `network`."""

    name: str = Field(min_length=1, max_length=100)
    base: str | None = Field(None, description="A built-in scheme to start from.")
    policy: str | None = Field(None, description="A built-in policy, module:Class, or a saved policy's folder.")
    algorithm: str | None = Field(None, description="ddqn, dqn, ppo, appo, impala or module:AlgorithmConfigClass.")
    network: str | None = Field(None, description="mlp, twin or module:Class.")
    observation: Observation | None = None
    actions: ActionSet | None = None
    allocation: Allocation = "joint"
    polls: bool = False
    training: dict[str, Any] = Field(default={}, description="Training keys for this scheme alone.")

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, str):
            if data not in BUILT_IN and ":" not in data:
                raise ValueError(f"unknown scheme '{data}'; {suggestion(data, BUILT_IN)}")
            data = {"name": data} if data in BUILT_IN else {"name": data.partition(":")[2], "policy": data}
        if not isinstance(data, Mapping):
            return data
        data = {key: value for key, value in data.items() if value is not None}
        base = data.pop("base", None)
        if base is None and str(data.get("name")) in BUILT_IN and "policy" not in data:
            base = data["name"]
        if base is None and "policy" not in data:
            if not any(key in data for key in _LEARNING_KEYS):
                raise ValueError(
                    f"give a base, policy, algorithm or network, or a built-in name; "
                    f"{suggestion(str(data.get('name')), BUILT_IN)}"
                )
            base = "twin_ddqn" if data.get("network") == "twin" else "paper_ddqn"
        if base is not None and str(base) not in BUILT_IN:
            raise ValueError(f"unknown base '{base}'; {suggestion(str(base), BUILT_IN)}")
        return (BUILT_IN[base][1] if base else {}) | data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.policy and (extra := [key for key in (*_LEARNING_KEYS, "training") if getattr(self, key)]):
            raise ValueError(f"a scheme with a policy does not train, so it takes no {extra[0]}")
        if self.network == "twin" and (self.observation, self.actions) != ("twin", "full"):
            raise ValueError("the twin network needs observation: twin and actions: full")
        if self.network and self.network not in ("mlp", "twin") and ":" not in self.network:
            raise ValueError(f"unknown network '{self.network}'; expected mlp, twin or module:Class")
        return self

    @property
    def trains(self) -> bool:
        return self.policy is None
