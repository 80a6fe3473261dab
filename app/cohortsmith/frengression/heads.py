"""The two laws that a link of a chain can predict: a state, or a mixture of normals.

Outputs are [..., outputs, rows].
"""

import math

import torch
from torch import Tensor

_COMPONENTS = 3
MIXTURE_OUTPUTS = 2 + 3 * _COMPONENTS


def pick(logits: Tensor, uniform: Tensor) -> Tensor:
    """A category for each row of logits [categories, rows], by inverting the distribution."""
    below, chosen = torch.zeros_like(uniform), torch.zeros(len(uniform), dtype=torch.int16)
    for share in logits.softmax(0)[:-1]:
        chosen += below.add_(share) < uniform
    return chosen.long()


def _components(outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Logits, means and log spreads. The components share a location and a spread."""
    sizes = [1, 1, _COMPONENTS, _COMPONENTS, _COMPONENTS]
    location, log_spread, logits, offsets, log_widths = outputs[..., :MIXTURE_OUTPUTS, :].split(
        sizes, -2
    )
    # Components start apart, since identical ones never separate, and add up to variance 1.
    apart = torch.linspace(-0.5, 0.5, _COMPONENTS, device=outputs.device)[:, None]
    log_spread = log_spread.clamp(-5, 1)
    means = torch.addcmul(location, log_spread.exp(), apart + offsets)
    return logits, means, (log_spread - 0.09 + log_widths).clamp(-5, 1)


def mixture_log_density(outputs: Tensor, latent: Tensor) -> Tensor:
    logits, means, log_spreads = _components(outputs)
    standard = (latent[..., None, :] - means) * (-log_spreads).exp()
    each = logits.log_softmax(-2) - log_spreads - 0.5 * standard.square()
    return each.logsumexp(-2) - 0.5 * math.log(2 * math.pi)


def mixture_mean(outputs: Tensor) -> Tensor:
    logits, means, _ = _components(outputs)
    return (logits.softmax(-2) * means).sum(-2)


def mixture_draw(outputs: Tensor, uniform: Tensor, standard_normal: Tensor) -> Tensor:
    logits, means, log_spreads = _components(outputs)
    chosen = pick(logits, uniform)[None]
    return means.gather(0, chosen)[0] + log_spreads.gather(0, chosen)[0].exp() * standard_normal
