"""How much less sure an effect is in a group that is unlike those who inform it.

The fit's equations settle one effect, and its slopes in the modifiers. The networks let it vary
with other covariates too, which adds variance that the equations do not count. Were those slopes
fitted freely, a group at the squared Mahalanobis distance d² from the subjects who could have had
either arm would add d² times the variance of the effect among them. Squares and products would add
d⁴ / 2 times more, for normal covariates. So both are added.
"""

import torch
from torch import Tensor

from cohortsmith.analysis.among import by_weight, first_propensities
from cohortsmith.frengression.data.inputs import MOST_INTERACTIONS
from cohortsmith.frengression.data.variable import features
from cohortsmith.frengression.debiasing.folds import MEMBERS
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past.links import Draw
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.simulator import ModelSimulator

_MOST_ROWS = 1024 * MEMBERS  # adds under 0.01 to d² for each hundred covariates
_RIDGE = 1e-4  # it only settles features that repeat one another


def added_variance(squared: float) -> float:
    return squared + squared**2 / 2


def overlapping(model: Frengression, baseline: Tensor) -> Tensor:
    """Rows of `baseline`, each as often as it could have had either arm."""
    rows = min(len(baseline) // MEMBERS * MEMBERS, _MOST_ROWS)
    if model.design.plan.treatments > 1 or model.design.treatments[0].kind == "dose":
        return baseline[:rows]
    subjects, noise = Draw(baseline[:rows], baseline[:rows, :0]), Noise(0, 0, rows, "overlap")
    shares = first_propensities(ModelSimulator(model, model), subjects, noise)
    return baseline[by_weight((1 - shares.square().sum(1)).clamp(min=1e-9), rows)]


def squared_distance(model: Frengression, group: Tensor, informing: Tensor) -> float:
    """Between two sets of baseline values, beyond that in the modifiers that have equations."""
    design = model.design
    shown = features(design.baseline, informing).double()
    gap = features(design.baseline, group).double().mean(0) - shown.mean(0)
    centred = shown - shown.mean(0)
    covariance = centred.T @ centred / len(shown) + _RIDGE * torch.eye(len(gap))

    def in_first(count: int) -> float:
        return float(gap[:count] @ torch.linalg.solve(covariance[:count, :count], gap[:count]))

    modifiers = sum(variable.width for variable in design.baseline[: design.modifiers])
    has_equations = modifiers * sum(each.width for each in design.treatments) <= MOST_INTERACTIONS
    return max(0.0, in_first(len(gap)) - in_first(modifiers * has_equations))
