"""The distribution of an action with discrete and continuous parts, as RLlib's PPO loss reads one."""

from dataclasses import dataclass

from ray.rllib.core.distribution.torch.torch_distribution import TorchDiagGaussian, TorchMultiCategorical
from torch import Tensor


@dataclass(frozen=True)
class MixedDistribution:
    """The discrete and the continuous parts are independent. The discrete choices come first in an action."""

    choices: TorchMultiCategorical
    numbers: TorchDiagGaussian
    branch_count: int

    def logp(self, actions: Tensor) -> Tensor:
        of_choices: Tensor = self.choices.logp(actions[:, : self.branch_count].long())
        of_numbers: Tensor = self.numbers.logp(actions[:, self.branch_count :])
        return of_choices + of_numbers

    def entropy(self) -> Tensor:
        entropy: Tensor = self.choices.entropy() + self.numbers.entropy()
        return entropy


@dataclass(frozen=True)
class MixedDistributions:
    """A factory that takes the place of a distribution class in RLlib."""

    branches: tuple[int, ...]

    def from_logits(self, outputs: Tensor) -> MixedDistribution:
        """`outputs` holds the logits of each branch, then the means, and then the log standard deviations."""
        count = sum(self.branches)
        choices = TorchMultiCategorical.from_logits(outputs[:, :count], input_lens=list(self.branches))
        return MixedDistribution(choices, TorchDiagGaussian.from_logits(outputs[:, count:]), len(self.branches))
