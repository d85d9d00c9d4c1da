"""Ranges from which a key is drawn."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from dtmec_ray.inputs.schema import Number, Section, Whole


class Domain(Section):
    """Where random search, or a scenario that varies, draws one key from."""

    uniform: tuple[Number, Number] | None = None
    loguniform: tuple[Annotated[Number, Field(gt=0)], Number] | None = None
    randint: tuple[Whole, Whole] | None = None
    choice: tuple[Any, ...] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_dump(exclude_none=True)
        if len(given) != 1:
            raise ValueError("give one of uniform, loguniform, randint or choice")
        if any(kind != "choice" and low_high[0] >= low_high[1] for kind, low_high in given.items()):
            raise ValueError("expected [low, high] with low < high")
        return self

    def draw(self, rng: np.random.Generator) -> Any:
        """The value that Tune's domain of the same name would draw."""
        if self.uniform:
            return float(rng.uniform(*self.uniform))
        if self.loguniform:
            low, high = map(np.log, self.loguniform)
            return float(np.exp(rng.uniform(low, high, size=1))[0])
        if self.randint:
            return int(rng.integers(*self.randint))
        choices = self.choice or ()
        return choices[rng.integers(len(choices))]
