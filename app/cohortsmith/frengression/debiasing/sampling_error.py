"""How a fit would vary between studies: the sandwich covariance of its estimating equations.

It is worked out once, from each subject's or cluster's influence. `sensitivity.py` carries it on
to any margin. Only sums over subjects are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cohortsmith.frengression.data.history import FeatureDesign
from cohortsmith.frengression.data.inputs import Inputs
from cohortsmith.frengression.data.plan import Step
from cohortsmith.frengression.data.training_data import StepRows, TrainingData
from cohortsmith.frengression.data.variable import Variable, features
from cohortsmith.frengression.debiasing.equations import Equations

# A step, its stage, and the position of a covariate, an outcome or a cause.
Part = tuple[Step, int, int]

# More units are summed into this many, which adds about 1% of noise to a standard error.
_MOST_UNITS, _FEWEST_UNITS = 4096, 256
_MOST_NUMBERS = 2**22  # in the stored factor
_MOST_COVARIATE_TERMS = 2048  # past this, the covariates' slopes on each other are taken as known
_RIDGE = 0.2  # in rows; it only settles terms that repeat one another


@dataclass(frozen=True)
class SamplingError:
    """`factor` [directions, terms] has independent errors in θ, each of one standard deviation.

    `parts` gives each part's first term, and how many it has for each of its features. `freedom`
    is the degrees of freedom, and `events` counts them up to each point of the mesh. With clusters,
    `baseline` holds the covariance of the baseline features' means: with them, then without.
    """

    factor: Tensor
    parts: tuple[tuple[Step, int, int, int, int], ...]
    freedom: float
    events: Tensor | None
    baseline: Tensor | None


def dose_curves(design: FeatureDesign, inputs: Inputs) -> Tensor:
    """[rows, 2 for each dose]. The networks fit a dose's curve, so its variance must be counted."""
    so_far = design.treatments
    if len(inputs.treatments) < len(so_far):
        so_far = tuple(so_far[k] for k in design.plan.early)
    doses = [x[0] for own, x in zip(so_far, inputs.treatments, strict=True) if own.kind == "dose"]
    # Their ends are straight, as the networks' are.
    curves = [curve for x in doses for curve in ((1 + x.square()).sqrt(), x.tanh())]
    return torch.cat([torch.empty(inputs.past.shape[1], 0), *curves], 1).double()


def terms_of(design: FeatureDesign, inputs: Inputs, *, by_time: bool = False) -> Tensor:
    """[rows, terms]. A part has the first so many."""
    products = inputs.by_time(design.baseline_width * by_time)
    linear = torch.cat([inputs.contrasts(), inputs.main_effects(), products], 2)[0].double()
    return torch.cat([dose_curves(design, inputs), linear], 1)


def sampling_error(
    design: FeatureDesign,
    data: TrainingData,
    seen: dict[tuple[Step, int], StepRows],
    solved: dict[Part, Equations],
    events: Tensor | None,
) -> SamplingError:
    """`solved` has the outcomes' and the causes' equations, with their doses' curves."""
    equations = solved | dict(_covariate_equations(design, data, seen))
    units = torch.arange(len(data.baseline)) if data.clusters is None else data.clusters
    width = sum(len(each.prior) * each.residuals.shape[1] for each in equations.values())
    most = min(_MOST_UNITS, max(_FEWEST_UNITS, _MOST_NUMBERS // max(1, width)))
    count = min(int(units.max()) + 1, most)
    errors = torch.zeros(min(count + width, 2 * most), width, dtype=torch.float64)
    parts, start = [], 0
    for part, each in equations.items():
        influence, terms = each.influence(units[each.subjects] % count, count), len(each.prior)
        # The priors' rows lie past the units', each part's apart while there is room.
        priors = count + (start + torch.arange(terms)) % (len(errors) - count)
        stop = start + influence.shape[1]
        errors[:, start:stop].index_add_(0, torch.cat([torch.arange(count), priors]), influence)
        parts.append((*part, start, terms))
        start = stop
    factor = torch.linalg.qr(errors, "r").R.float()
    baseline = None if data.clusters is None else _baseline_covariances(design, data, units)
    return SamplingError(factor, tuple(parts), _freedom(design, data, units), events, baseline)


def _covariate_equations(
    design: FeatureDesign, data: TrainingData, seen: dict[tuple[Step, int], StepRows]
) -> Iterator[tuple[Part, Equations]]:
    """Covariates drawn at visits carry an effect on. Least squares stands in for their chain."""
    for stage in range(min(data.plan.visits, 2)):
        rows, due = seen["covariates", stage], design.due(stage, "covariates")
        terms = terms_of(design, rows.inputs)
        main = rows.inputs.main_effects().shape[2]
        crowded = terms.shape[1] * sum(design.covariates[k].width for k in due)
        if crowded > _MOST_COVARIATE_TERMS or 3 * terms.shape[1] > len(terms):
            terms = terms[:, : terms.shape[1] - main]
        prior = terms.new_full(terms.shape[1:], _RIDGE)
        for k in due:
            present, noise = covariate_noise(
                design.covariates[k], rows.of(data.covariates[..., k]), terms
            )
            if noise.numel():
                yield (
                    ("covariates", stage, k),
                    Equations(rows.subjects, terms, terms, prior, present, noise),
                )


def covariate_noise(variable: Variable, values: Tensor, terms: Tensor) -> tuple[Tensor, Tensor]:
    """1 where there is a value, and there the residuals [rows, features] of a linear fit."""
    present = (~values.isnan()).double()
    shown, terms = variable.features(values) * present[:, None], terms * present[:, None]
    return present, shown - terms @ linear_fit(terms, shown)


def linear_fit(terms: Tensor, values: Tensor) -> Tensor:
    gram = terms.T @ terms + _RIDGE * torch.eye(terms.shape[1])
    slopes: Tensor = torch.linalg.solve(gram, terms.T @ values)
    return slopes


def _baseline_covariances(design: FeatureDesign, data: TrainingData, units: Tensor) -> Tensor:
    shown = features(design.baseline, data.baseline).double()
    shown = (shown - shown.mean(0)) / len(shown)
    sums = shown.new_zeros(int(units.max()) + 1, shown.shape[1]).index_add_(0, units, shown)
    return torch.stack([sums.T @ sums * len(sums) / max(1, len(sums) - 1), shown.T @ shown])


def _freedom(design: FeatureDesign, data: TrainingData, units: Tensor) -> float:
    """Welch's, for the two smallest arms, less a share of the baseline's terms."""
    count = int(units.max()) + 1
    freedom = count - 1.0
    for k, treatment in enumerate(design.treatments):
        if treatment.kind == "nominal" and k not in design.plan.repeated:
            arms = [units[data.treatments[0, :, k] == arm].unique() for arm in treatment.atoms]
            sizes = torch.tensor([max(2, len(arm)) for arm in arms]).sort().values[:2].double()
            welch = (1 / sizes).sum().square() / (1 / (sizes.square() * (sizes - 1))).sum()
            freedom = min(freedom, float(welch))
    spent = min(0.5, len(design.baseline) / len(units))
    return max(1.0, freedom * (1 - spent))
