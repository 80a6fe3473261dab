"""Fits a prepared study."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from cohortsmith.errors import InvalidError, Notice
from cohortsmith.frengression.fit import Fit, Observations, fit_frengression
from cohortsmith.frengression.noise import Noise
from cohortsmith.frengression.simulator import Frengression
from cohortsmith.frengression.variable import Kind
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.layout import Field
from cohortsmith.model.study import Prepared
from cohortsmith.spec.study import Training

_LEAST_UNEXPLAINED = 0.05
_RARE = 0.1
_MOST_RARELY_TREATED = 0.25


def fit_model(
    prepared: Prepared,
    training: Training,
    *,
    seed: int,
    device: torch.device,
    report: Callable[[str, float], None],
) -> tuple[FittedModel, list[Notice]]:
    """The model is on the CPU, wherever it was trained."""
    layout = prepared.layout

    def values(names: Sequence[str]) -> Tensor:
        columns = [field.encode(prepared.frame[field.name]) for field in layout.of(names)]
        return torch.from_numpy(np.array(columns).reshape(len(names), prepared.frame.height)).T

    data = Observations(
        covariates=values(layout.covariates),
        covariate_kinds=tuple(map(_kind, layout.of(layout.covariates))),
        modifiers=len(layout.with_role("modifier")),
        treatments=values(layout.treatments),
        treatment_kinds=tuple(map(_kind, layout.of(layout.treatments))),
        outcomes=values(layout.outcomes),
        discrete_outcomes=tuple(field.levels is not None for field in layout.of(layout.outcomes)),
    )
    fit = fit_frengression(
        data,
        seed=seed,
        device=device,
        pre_additive=training.margin_form == "pre_anm",
        max_steps=training.max_steps,
        report=report,
    )
    _require_finite(fit.model)
    for field, variable in zip(
        layout.of(layout.covariates), fit.model.covariates.variables, strict=True
    ):
        if field.role == "modifier" and field.levels is None and variable.scale is None:
            field.only_values = variable.atoms[~variable.atoms.isnan()].tolist()
    warnings = _overlap_warnings(fit, data, layout.of(layout.treatments))
    identified = all(warning.code != "treatment_determined" for warning in warnings)
    return FittedModel(layout, fit.model, prepared.frame.height, identified), warnings


def _require_finite(model: Frengression) -> None:
    """A fit that has diverged must fail, not stream NaN as if values were missing."""
    noise = Noise(seed=0, block=0, rows=256)
    subjects = model.draw_covariates(noise, {})
    if not model.respond(subjects, model.assign(subjects, noise, {}), noise).isfinite().all():
        raise InvalidError(
            "fit_diverged",
            "The fit did not converge. Check the study's columns for extreme values.",
        )


def _kind(field: Field) -> Kind:
    if field.role == "treatment":
        return "nominal" if field.levels else "dose"
    if field.type == "ordinal":
        return "ordinal"
    return "nominal" if field.levels else "numeric"


def _overlap_warnings(fit: Fit, data: Observations, fields: list[Field]) -> list[Notice]:
    warnings = []
    columns = zip(
        fields,
        fit.model.assignment.variables,
        data.treatments.T,
        fit.expected_treatments,
        strict=True,
    )
    for field, variable, column, expected in columns:
        actual = variable.features(column)
        unexplained = (actual - expected).square().mean(0) / actual.var(0)
        if unexplained.min() < _LEAST_UNEXPLAINED:
            detail = (
                f"The covariates all but determine {field.name!r}, so the data say little of its "
                "effect and no intervals are given. Leave out any covariate that encodes the "
                "treatment."
            )
            warnings.append(Notice(code="treatment_determined", detail=detail))
        elif field.levels:
            shares = variable.shares.float()
            chances = expected / 2 + shares[-expected.shape[1] :]
            if len(shares) == 2:
                chances = torch.cat([1 - chances, chances], 1)
            rare = float((chances < _RARE * shares).any(1).float().mean())
            if rare > _MOST_RARELY_TREATED:
                detail = (
                    f"{rare:.0%} of subjects are very unlikely to get some arm of {field.name!r}. "
                    "For them the effect is extrapolated from other subjects."
                )
                warnings.append(Notice(code="poor_overlap", detail=detail))
    return warnings
