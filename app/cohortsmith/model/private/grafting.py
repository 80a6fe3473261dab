"""Joins a private g to an ordinary fit's f and h.

g keeps its own view of the columns, since the fit's is scaled by the rows. It only takes on the
fit's codes for levels, which are names and change no draw.
"""

import math
from dataclasses import replace

import torch

from cohortsmith.errors import Faults, RefusalError, listing
from cohortsmith.frengression.data.variable import Variable
from cohortsmith.frengression.model import Frengression
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.model.field import CohortField
from cohortsmith.model.fitted import PrivatePast
from cohortsmith.model.layout import CohortLayout
from cohortsmith.spec.base import Level
from cohortsmith.tables.levels import find_level


def grafted_layout(past: PrivatePast) -> CohortLayout:
    """The fit's, with covariates and treatments as they are declared."""
    faults, declared, fields = Faults("invalid_domain"), past.model.columns, []
    for field in past.replaced.fields:
        with faults.at("body", "privacy", "domain", field.name):
            own = declared.by_name[field.name]
            fields.append(field if field.role == "outcome" else _with_fitted_codes(own, field))
    faults.raise_any()
    # Rules that were found in the rows would give those away.
    return past.replaced.changed(fields=fields, rules=declared.rules)


def _with_fitted_codes(own: CohortField, fitted: CohortField) -> CohortField:
    name, dose = own.name, fitted.role == "treatment" and fitted.levels is None
    if own.role != fitted.role:
        raise RefusalError(
            f"{name!r} is constant in the fit or in the domain, but not in both. Fit again "
            "without it."
        )
    if own.role in ("subject", "cluster", "constant") or (
        own.levels is None and fitted.levels is None
    ):
        if (own.type == "date") != (fitted.dtype == "date32") and own.span:
            raise RefusalError(f"The fit holds {name!r} as {fitted.dtype}; its bounds must match.")
        return own
    if own.levels is None:
        raise RefusalError(f"The fit takes {name!r} as levels, so its domain needs `levels`.")
    if fitted.levels is None or fitted.codes is None:
        if dose or fitted.type == "date" or own.dtype not in ("int64", "float64"):
            raise RefusalError(
                f"The fit takes {name!r} as a quantity, so it needs `min` and `max`."
            )
        return own.model_copy(update={"codes": [float(level) for level in own.levels]})
    places = [_place(level, fitted) for level in own.levels]
    if own.role == "treatment":
        if len(places) != len(fitted.levels) or set(places) != set(range(len(places))):
            raise RefusalError(f"The levels of {name!r} must be the arms of the fit, each once.")
        levels = [own.levels[places.index(k)] for k in range(len(places))]
        return own.model_copy(update={"levels": levels})
    if len(found := [place for place in places if place is not None]) > len(set(found)):
        raise RefusalError(f"The fit does not tell all of {listing(own.levels)} apart. Merge them.")
    # A level that the fit never met acts in f and h as the nearest that it did.
    numbers = fitted.type == "ordinal" and own.dtype in ("int64", "float64")
    spare = (
        float(level) if numbers else min(fitted.codes) - 1 - k for k, level in enumerate(own.levels)
    )
    codes = [new if k is None else fitted.codes[k] for k, new in zip(places, spare, strict=True)]
    return own.model_copy(update={"codes": codes})


def _place(level: Level, fitted: CohortField) -> int | None:
    try:
        return find_level(level, fitted.levels or [], fitted.name)
    except RefusalError:
        return None


def graft(fitted: Frengression, past: PrivatePast, layout: CohortLayout) -> Frengression:
    """For one time point. `layout` is a grafted one."""
    private, declared = past.model.fitted, past.model.columns

    def recoded(variables: tuple[Variable, ...], names: list[str]) -> tuple[Variable, ...]:
        fields = zip(variables, declared.of(names), layout.of(names), strict=True)
        return tuple(_recoded(*each) for each in fields)

    def chain(own: Chain, names: list[str]) -> Chain:
        return replace(own, variables=recoded(own.variables, names))

    view = replace(
        private.design,
        baseline=recoded(private.design.baseline, layout.covariates),
        covariates=recoded(private.design.covariates, layout.visit_covariates),
        treatments=recoded(private.design.treatments, layout.treatments),
    )
    (own,), (kept,) = private.stages, fitted.stages
    stage = replace(
        kept,
        early=chain(own.early, [x for x in layout.treatments if x in layout.early]),
        covariates=chain(own.covariates, layout.visit_covariates),
        late=chain(own.late, [x for x in layout.treatments if x not in layout.early]),
    )
    return replace(
        fitted,
        design=replace(fitted.design, of_past=view),
        baseline=chain(private.baseline, layout.covariates),
        stages=(stage,),
    )


def _recoded(variable: Variable, declared: CohortField, joined: CohortField) -> Variable:
    if declared.levels is None:
        return variable
    codes = dict(zip(joined.levels or [], joined.codes or [], strict=True))
    atoms = [
        atom if math.isnan(atom) else codes[declared.label(atom)]
        for atom in variable.atoms.tolist()
    ]
    return replace(variable, atoms=torch.tensor(atoms, dtype=torch.float64))
