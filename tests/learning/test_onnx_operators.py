"""Each translation against torch itself, forwards and backwards, on other numbers than it was traced with."""

import pytest
import torch
from torch.nn import functional

from dtmec_ray.learning.compiling.session import CompiledFunction
from dtmec_ray.learning.compiling.tracing import UntraceableError

ROWS = torch.tensor([2, 0, 3, 3])
FUNCTIONS = {
    "arithmetic": lambda x, w: (2 - x) * w[0] / (w[1].abs() + 1) + torch.sub(x, w[2], alpha=3) - x.add(1, alpha=2),
    "powers": lambda x, w: (x * w[0]) ** 3 + 2 ** w[1] + (w[2].square() + 1).rsqrt() + (w[3].exp() + 1).sqrt().log(),
    "near zero": lambda x, w: 1e6 * ((1e-6 * x * w[0]).expm1() + (1e-6 * w[1]).log1p()),
    "waves": lambda x, w: (x * w[0]).sin() + w[1].cos() + w[2].erf() + (w[3].abs() + 1).reciprocal() + (-x).sign(),
    "limits": lambda x, w: (x * w[0]).clamp(-0.5, 0.3) + w[1].clamp_min(0) + w[2].clamp_max(0) + w[3].clamp(min=0.1),
    "extremes": lambda x, w: torch.maximum(x, w[0]) + torch.minimum(x, w[1]) + w[2] * x.abs().copysign(-x),
    "masks": lambda x, w: torch.where((x > 0) & ~(x >= 1), w[0], x),
    "masked fill": lambda x, w: (x * w[0]).masked_fill((x < 0) | (x != x) | (x <= -1), -torch.inf).nan_to_num(neginf=2),
    "to a column": lambda x, w: functional.linear(x, w[:1], w[1, :1]) + x @ w[2:3].t(),
    "products": lambda x, w: torch.addmm(w[0], x, w.t(), beta=2, alpha=3) + (x.t() @ x @ w).sum(dim=0),
    "batched products": lambda x, w: (x.reshape(2, 2, 5) @ w).mT @ x.reshape(2, 2, 5),
    "shapes": lambda x, w: torch.stack([*(x @ w).permute(1, 0)[1:-1].unbind(), (x @ w)[:, -1]])[None].expand(2, -1, -1),
    "parts": lambda x, w: torch.cat([part * (1 + n) for n, part in enumerate((x @ w).split(2, dim=1))][::-1], dim=1),
    "gather": lambda x, w: (x @ w).gather(1, x.argmax(dim=1, keepdim=True)) + x[ROWS] + x.index_select(0, ROWS),
    "sums": lambda x, w: (x @ w).sum(dim=0) + (x @ w).mean(dim=1, keepdim=True) + w.sum() + w.mean(dim=(0, 1)),
    "largest": lambda x, w: (x @ w).amax(dim=1) + (x @ w).amin(dim=1) + (x @ w).max(dim=1).values + x.max() - x.min(),
    "softmax": lambda x, w: (x @ w).softmax(dim=1) + (x @ w).log_softmax(dim=0) + (x @ w).logsumexp(dim=1)[:, None],
    "losses": lambda x, w: functional.huber_loss(x @ w, x, reduction="none") + functional.mse_loss(x @ w, x),
    "layer norm": lambda x, w: functional.layer_norm(x @ w, [5], w[0], w[1]),
    "in place": lambda x, w: (x @ w).add_(1).mul_(x).relu_(),
    "draws": lambda x, w: functional.dropout(x @ w, 0.3) + torch.randn_like(x) * w[0] + torch.rand(4, 1),
    "gumbel": lambda x, w: functional.gumbel_softmax(x @ w, hard=True),
    **{
        name: lambda x, w, name=name: getattr(functional, name)(x @ w)
        for name in ("relu", "tanh", "sigmoid", "elu", "gelu", "silu", "softplus", "leaky_relu", "hardtanh")
    },
}


def with_gradient(function, weights):
    def run(batch):
        values = function(batch["x"], weights)
        each = torch.arange(1.0, 1 + values.numel()).reshape(values.shape)
        return values, *torch.autograd.grad((values * each).sum(), weights)

    return run


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_translation_gives_torchs_values_and_gradients(name):
    torch.manual_seed(0)
    weights = torch.randn(5, 5, requires_grad=True)
    plain = with_gradient(FUNCTIONS[name], weights)
    compiled = CompiledFunction(plain, {"x": torch.randn(4, 5)})
    for seed in range(1, 6):
        with torch.no_grad():
            weights.normal_()
        batch = {"x": torch.randn(4, 5)}
        torch.manual_seed(seed)
        expected = plain(batch)
        torch.manual_seed(seed)
        torch.testing.assert_close(compiled(batch), expected, atol=2e-4, rtol=1e-4)


def through_a_view(x, kept):
    values = 2 * x
    values[0].mul_(3)
    return values


@pytest.mark.parametrize(
    "function",
    [
        lambda x, kept: x * x.sum().item(),
        lambda x, kept: x * x.tolist()[0][0],
        lambda x, kept: x / len(x[x > 0]),
        lambda x, kept: x + kept.add_(1),
        lambda x, kept: x + kept.data.add_(1),
        lambda x, kept: x + torch.add(kept, 1, out=kept),
        lambda x, kept: torch.bernoulli(x.sigmoid()),
        lambda x, kept: x.cumsum(dim=0),
        through_a_view,
    ],
)
def test_what_one_trace_cannot_stand_for_is_refused_and_changes_nothing(function):
    kept = torch.zeros(5)
    batch = {"x": torch.randn(4, 5)}
    before = torch.get_rng_state()
    with pytest.raises(UntraceableError):
        CompiledFunction(lambda given: function(given["x"], kept), batch)
    assert not kept.any()
    assert torch.equal(torch.get_rng_state(), before)
