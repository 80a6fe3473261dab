"""The two laws that a link of a chain can predict: a state, or a mixture of normals.

Outputs are [..., outputs, rows].
"""

import math
from functools import reduce

import numpy as np
import torch
from torch import Tensor

_COMPONENTS = 3  # normal scores leave little shape: a mode and two tails
# Components start apart, since identical ones never separate, and add up to variance 1.
_APART = (-0.5, 0.0, 0.5)
MIXTURE_OUTPUTS = 2 + 3 * _COMPONENTS


def pick(logits: Tensor, uniform: Tensor) -> Tensor:
    """A category for each row of logits [categories, rows], by inverting the distribution."""
    below, chosen = torch.zeros_like(uniform), torch.zeros(len(uniform), dtype=torch.int16)
    for share in logits.softmax(0)[:-1]:
        chosen += below.add_(share) < uniform
    return chosen.long()


def _split(outputs: Tensor) -> list[Tensor]:
    """A shared location and log spread, then the components' logits, offsets and log widths."""
    sizes = [1, 1, _COMPONENTS, _COMPONENTS, _COMPONENTS]
    return list(outputs[..., :MIXTURE_OUTPUTS, :].split_with_sizes(sizes, -2))


def _placed(
    location: Tensor, log_spread: Tensor, apart: Tensor, offset: Tensor, log_width: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and log spread of the components that start so far `apart`."""
    log_spread = log_spread.clamp(-5, 1)
    mean = torch.addcmul(location, log_spread.exp(), apart + offset)
    return mean, (log_spread - 0.09 + log_width).clamp(-5, 1)


def _components(outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Logits, means and log spreads."""
    location, log_spread, logits, offsets, log_widths = _split(outputs)
    apart = torch.linspace(_APART[0], _APART[-1], _COMPONENTS, device=outputs.device)[:, None]
    return logits, *_placed(location, log_spread, apart, offsets, log_widths)


def mixture_log_density(outputs: Tensor, latent: Tensor) -> Tensor:
    logits, means, log_spreads = _components(outputs)
    standard = (latent[..., None, :] - means) * (-log_spreads).exp()
    each = logits.log_softmax(-2) - log_spreads - 0.5 * standard.square()
    return each.logsumexp(-2) - 0.5 * math.log(2 * math.pi)


def mixture_mean(outputs: Tensor) -> Tensor:
    logits, means, _ = _components(outputs)
    return (logits.softmax(-2) * means).sum(-2)


def mixture_draw(outputs: Tensor, uniform: Tensor, standard_normal: Tensor) -> Tensor:
    """Chooses by arithmetic on 0 and 1, which is several times as fast as by index."""
    location, log_spread, *rest = outputs[:MIXTURE_OUTPUTS].unbind()
    logits = outputs[2 : 2 + _COMPONENTS]
    offsets, log_widths = rest[_COMPONENTS:-_COMPONENTS], rest[-_COMPONENTS:]
    # NumPy's calls cost less than torch's, and its sums and products round alike.
    weights = (logits - logits.amax(0)).exp_().numpy()
    left = reduce(np.add, weights) * uniform.numpy()
    offset, log_width, apart = offsets[0], log_widths[0], np.float32(_APART[0])
    for k in range(1, _COMPONENTS):
        left -= weights[k - 1]
        passed = (left > 0).astype(np.float32)
        apart, share = apart + passed * (_APART[k] - _APART[k - 1]), torch.from_numpy(passed)
        offset, log_width = offset.lerp(offsets[k], share), log_width.lerp(log_widths[k], share)
    mean, log_spread = _placed(location, log_spread, torch.from_numpy(apart), offset, log_width)
    return mean.addcmul_(log_spread.exp_(), standard_normal)
