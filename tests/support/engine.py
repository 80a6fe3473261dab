"""The method on bare tensors."""

import torch

from cohortsmith.frengression import runtime
from cohortsmith.frengression.data.plan import VisitPlan
from cohortsmith.frengression.data.training_data import FollowUp, TrainingData
from cohortsmith.frengression.fit import fit_frengression

runtime.configure(threads=1)
CPU = torch.device("cpu")


def fit_simulated(*, rows, binary=False, visits=1, device=CPU, **options):
    """A dose whose effect grows with a skewed confounder: Y = x (1 + z) + z^2 + noise.

    With more visits, there is also a covariate at each, and an event at the last.
    """
    generator = torch.Generator().manual_seed(0)
    normal = torch.randn(4, visits, rows, generator=generator, dtype=torch.float64)
    z, flag = normal[0, 0].abs(), (normal[1, 0] > 0).double()
    x = 2 * (z - 0.8 + 1.5 * normal[2]).sigmoid()
    y = x * (1 + z) + z.square() + 0.5 * normal[3]
    outcomes = torch.stack([y, (y > 2).double()] if binary else [y], 2)
    varying = (0,) * (visits > 1)
    bounds, start = torch.arange(visits + 1).double(), torch.zeros_like(z)
    data = TrainingData(
        plan=VisitPlan(
            visits, visits * len(varying), len(varying), 1, outcomes.shape[2], (), varying
        ),
        modifiers=0,
        baseline=torch.stack([z, flag], 1),
        baseline_kinds=("numeric", "nominal"),
        covariates=normal[1, ..., None][..., list(varying)],
        covariate_kinds=("numeric",) * len(varying),
        repeated_covariates=varying,
        treatments=x[..., None],
        treatment_kinds=("dose",),
        outcomes=outcomes,
        discrete_outcomes=(False, True) if binary else (False,),
        attendance=torch.zeros_like(x),
        measured=torch.ones(visits, outcomes.shape[2], dtype=torch.bool),
        follow_up=FollowUp(start, start + visits, (y[-1] < 3).long(), 1, 1, bounds, None)
        if varying
        else None,
    )
    return fit_frengression(data, seed=0, device=device, **options).model
