"""How a covariate or a treatment is represented to the networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cohortsmith.frengression.data.scale import FEWEST_SHARING, Scale, linear_scale, quantile_scale
from cohortsmith.frengression.numerics import normal

Kind = Literal["nominal", "ordinal", "numeric", "dose"]

CARRIED = -math.inf  # as a chain draws it: the same as the last value
_MOST_LISTED_VALUES = 12  # takes in rating scales such as 0 to 10
_SPIKE_SHARE = 0.1  # rarer ties are left to the scale, which needs no link
SOFT_LIMIT = 8.0  # in standard deviations: only a wild value reaches it
_CELLS_AT_ONCE = 2**15  # as many as stay in the processor's cache
_FEW_ATOMS = 4  # comparing with each is then quicker than a search
_MOST_COMPARED = 20_000  # rows enough to choose between two scales
_MUCH_BETTER = 0.7  # of the residual variance; ranks keep a column's shape, so they win ties


@dataclass(frozen=True)
class Variable:
    """A value is one of `atoms` (levels, a spike, NaN, `CARRIED`), or else lies on `scale`.

    Its state is the atom's position, or one past the atoms. `shares` is each state's frequency.
    """

    kind: Kind
    atoms: Tensor
    scale: Scale | None
    shares: Tensor
    centre: float
    spread: float

    @property
    def states(self) -> int:
        return self.shares.shape[0]

    @cached_property
    def width(self) -> int:
        return self.shown_states + (self.kind != "nominal")

    @property
    def shown_states(self) -> int:
        return 0 if self.kind == "dose" else len(self._indicators)

    def state_of(self, values: Tensor) -> Tensor:
        state = state_among(values, self.atoms)
        if self.scale is None and (unlisted := state == self.states).any():
            # A dose between the few that were given acts as the nearest of them.
            distances = (values[unlisted, None] - self.atoms).abs().nan_to_num(math.inf)
            state[unlisted] = distances.argmin(1)
        return state

    def decode(self, state: Tensor, latent: Tensor) -> Tensor:
        if self.scale is None:
            return self.atoms[state]
        values = self.scale.decode(latent)
        if len(self.atoms):
            listed = self.atoms[state.clamp(max=len(self.atoms) - 1)]
            values = torch.where(state < len(self.atoms), listed, values)
        return values

    def indicators(self, state: Tensor) -> Tensor:
        """[rows, width]: centred one-hot states; a single column for two, none for one."""
        return torch.from_numpy(self._indicators.take(state.numpy(), 1).T)

    @cached_property
    def _indicators(self) -> NDArray[np.float32]:
        table = 2 * (torch.eye(self.states) - self.shares.float())
        return table.T[0 if self.states > 2 else 1 :].contiguous().numpy()

    def features(self, values: Tensor) -> Tensor:
        """[rows, width]: a function of the visible value alone, so nothing confounds unseen."""
        return features([self], values[:, None])

    def normal_score(self, values: Tensor) -> Tensor:
        """The middle of the latents that give each value, for a variable with a scale."""
        assert self.scale is not None
        low, high = self.scale.encode(values.nan_to_num(self.centre))
        return normal.quantile((normal.cdf(low) + normal.cdf(high)) / 2).clamp(-4, 4).float()


def features(variables: Sequence[Variable], values: Tensor) -> Tensor:
    """[rows, width] from values [rows, at least len(variables)]."""
    found = torch.empty(sum(variable.width for variable in variables), len(values))
    table, start, numbers, places = found.numpy(), 0, [], []
    for k, variable in enumerate(variables):
        if count := variable.shown_states:
            table[start : start + count] = variable.indicators(variable.state_of(values[:, k])).T
        if variable.kind != "nominal":
            numbers.append(k)
            places.append(start + count)
        start += variable.width
    # All numbers at once, since a call costs more than a small block's rows.
    for first in range(0, len(numbers), step := max(1, _CELLS_AT_ONCE // max(1, len(values)))):
        own = numbers[first : first + step]
        table[places[first : first + step]] = _standardised(
            [variables[k] for k in own], values.T[own]
        )
    return found.T


def _standardised(variables: Sequence[Variable], values: Tensor) -> Tensor:
    """From a copy of the values [variables, rows], which it overwrites."""
    # A wild covariate must not steer the fit; a dose keeps its linear scale.
    each = [(v.centre, v.spread, math.inf if v.kind == "dose" else SOFT_LIMIT) for v in variables]
    centres, spreads, limits = values.new_tensor(each).T[..., None]
    standard = values.sub_(centres).div_(spreads).nan_to_num_(0.0, neginf=0.0)
    return standard.clamp_(-limits, limits).float()


def has_few_values(present: Tensor) -> bool:
    """Whether a numeric column is better drawn from its list of values than from a curve."""
    return len(present.unique()) <= max(2, min(_MOST_LISTED_VALUES, len(present) // 4))


def is_count(present: Tensor) -> bool:
    """Whether it takes every whole number in a range of three or more, as an item's score does."""
    distinct = present.unique()
    return len(distinct) > 2 and bool((distinct.diff() == 1).all())


def describe_variable(values: Tensor, kind: Kind, *, counts_on_scale: bool = False) -> Variable:
    """On a scale, a count depends on other columns by one slope, and not by one for each value."""
    present = values[values.isfinite()]
    atoms, counts = present.unique(return_counts=True)
    if kind != "dose" and len(atoms) <= 2:
        kind = "nominal"
    scale = None
    is_listed = has_few_values(present) and not (counts_on_scale and is_count(present))
    if kind in ("numeric", "dose") and not is_listed:
        # A spike at zero or at an end often marks a subgroup ("never treated"), so it is a state.
        marked = (atoms == 0) | (atoms == atoms[0]) | (atoms == atoms[-1])
        spikes = atoms[marked & (counts >= max(FEWEST_SHARING, _SPIKE_SHARE * len(present)))]
        rest = present[~torch.isin(present, spikes)]
        if len(rest.unique()) > 1:
            atoms, scale = spikes, quantile_scale(rest)
    if values.isneginf().any():
        atoms = torch.cat([atoms, atoms.new_tensor([CARRIED])])
    if values.isnan().any():
        atoms = torch.cat([atoms, atoms.new_tensor([math.nan])])
    held = state_among(values, atoms).bincount(minlength=len(atoms) + (scale is not None))
    centre, spread = (0.0, 1.0) if kind == "nominal" else (present.mean(), present.std())
    return Variable(kind, atoms, scale, held.double() / len(values), float(centre), float(spread))


def on_best_scale(
    variable: Variable, values: Tensor, context: Tensor, margin: float = _MUCH_BETTER
) -> Variable:
    """Its own scale in place of ranks, where a linear model leaves under `margin` as much there."""
    if variable.scale is None or variable.atoms.isfinite().any():
        return variable
    rows = values.isfinite().nonzero()[:, 0][:: 1 + len(values) // _MOST_COMPARED]
    targets = torch.stack([values[rows], variable.normal_score(values[rows]).double()], 1)
    targets, design = (targets - targets.mean(0)) / targets.std(0), context[rows].double()
    design = design - design.mean(0)
    slopes = torch.linalg.solve(design.T @ design + torch.eye(design.shape[1]), design.T @ targets)
    raw, ranked = (targets - design @ slopes).var(0)
    if raw > margin * ranked:
        return variable
    scale = linear_scale(values[values.isfinite()])
    # Latents are bounded, so the unit must be wide enough to reach both ends.
    unit = max(variable.spread, float((scale.limits - variable.centre).abs().max()) / 4.5)
    return replace(variable, scale=replace(scale, values=variable.centre + scale.latents * unit))


def state_among(values: Tensor, atoms: Tensor) -> Tensor:
    """Each value's position among the atoms, or one past them."""
    if not len(atoms):
        return torch.zeros(len(values), dtype=torch.long)
    if len(atoms) <= _FEW_ATOMS:
        given, state = values.numpy(), np.full(len(values), len(atoms), np.int8)
        for k, atom in enumerate(atoms.tolist()):
            same = np.isnan(given) if math.isnan(atom) else given == atom
            state -= same * np.int8(len(atoms) - k)
        return torch.from_numpy(state.astype(np.int64))
    keys, order = atoms.nan_to_num(math.inf).sort()
    wanted = values.nan_to_num(math.inf).contiguous()
    position = torch.searchsorted(keys, wanted).clamp_(max=len(atoms) - 1)
    return torch.where(keys[position] == wanted, order[position], len(atoms))
