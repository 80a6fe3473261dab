"""Checks a study against its dataset, and settles everything that the study leaves open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from cohortsmith.errors import Faults, Notice, listing, suggestion
from cohortsmith.model.cautions import modifier_warnings, outcome_warnings
from cohortsmith.model.layout import Field, Layout, Role
from cohortsmith.model.roles import Wishes, resolve_field
from cohortsmith.spec.study import Study, Training
from cohortsmith.tables.columns import Column
from cohortsmith.tables.evaluation import Operand, compile_condition

FEWEST_SUBJECTS = 20
MOST_FEATURES = 1000

Loader = Callable[[Sequence[str]], pl.DataFrame]


@dataclass(frozen=True)
class Prepared:
    """A study with every default filled in, and the rows that it uses."""

    study: Study
    layout: Layout
    frame: pl.DataFrame
    dropped: int
    warnings: list[Notice]


def prepare_study(
    study: Study, training: Training, columns: Sequence[Column], load: Loader
) -> Prepared:
    """`load` reads the named columns. Raises with every fault that can be found."""
    faults, warnings = Faults("invalid_study"), list[Notice]()
    known = {column.name: column for column in columns}
    roles = _assign_roles(study, known, faults)
    frame = load([name for name in known if name in roles])
    uploaded = frame.height
    if study.where is not None:
        with faults.at("body", "study", "where"):
            frame = frame.filter(_selected(study.where, known, load, uploaded))
    for name in study.treatments:
        if name in roles and (absent := frame[name].null_count()):
            frame = frame.filter(frame[name].is_not_null())
            detail = (
                f"{absent} subject(s) have no value of the treatment {name!r}, and were dropped."
            )
            warnings.append(Notice(code="missing_treatments", detail=detail))
    if roles and frame.height < FEWEST_SUBJECTS:
        faults.add(
            ["body", "study", "where"] if study.where else ["body", "dataset"],
            f"{frame.height} of {uploaded} rows are selected and have a treatment; a fit needs "
            f"{FEWEST_SUBJECTS}.",
        )
        faults.raise_any()

    fields = []
    for name in frame.columns:
        role, loc = roles[name]
        wishes = Wishes(study.types.get(name), study.reference.get(name), study.levels.get(name))
        with faults.at("body", "study", *loc):
            fields.append(resolve_field(known[name], frame[name], role, wishes, warnings))
    faults.raise_any()
    layout = _lay_out(study, fields, frame)
    _check_whole(layout, training, faults)
    _check_arms_have_outcomes(layout, frame, faults)
    faults.raise_any()
    warnings += [*outcome_warnings(layout, frame), *modifier_warnings(layout, frame)]
    return Prepared(_resolved(study, layout), layout, frame, uploaded - frame.height, warnings)


def _assign_roles(
    study: Study, known: dict[str, Column], faults: Faults
) -> dict[str, tuple[Role, list[str | int]]]:
    """Each named column's role, and where in the request it was named."""
    lists: list[tuple[str, Role, list[str]]] = [
        ("treatments", "treatment", study.treatments),
        ("outcomes", "outcome", study.outcomes),
        ("modifiers", "modifier", study.modifiers),
        ("covariates", "covariate", study.covariates),
        ("subject", "subject", [] if study.subject is None else [study.subject]),
    ]
    roles: dict[str, tuple[Role, list[str | int]]] = {}
    for key, role, names in lists:
        for position, name in enumerate(names):
            loc: list[str | int] = [key] if role == "subject" else [key, position]
            if name not in known:
                faults.add(
                    ["body", "study", *loc],
                    f"The dataset has no column {name!r}. {suggestion(name, known)}",
                )
            elif name not in roles:
                roles[name] = role, loc
            elif (roles[name][0], role) != ("modifier", "covariate"):
                faults.add(
                    ["body", "study", *loc],
                    f"{name!r} is already among the {roles[name][0]}s. Name it once.",
                )
    named = {name for _, _, names in lists for name in names}
    for key in ("reference", "types", "levels"):
        for name in getattr(study, key).keys() - named:
            faults.add(
                ["body", "study", key, name],
                f"`{key}` names {name!r}, which has no role in the study. "
                f"{suggestion(name, named)}",
            )
    for name in set(study.baseline or []) - {*study.covariates, *study.modifiers}:
        faults.add(
            ["body", "study", "baseline"], f"{name!r} is in `baseline`, so add it to `covariates`."
        )
    return roles


def _selected(where: str, known: dict[str, Column], load: Loader, rows: int) -> pl.Series:
    operands = {name: Operand(c.dtype, c.levels, c.ordered) for name, c in known.items()}
    condition = compile_condition(where, operands, "a column of the dataset")
    return condition.evaluate(load(condition.columns), rows)


def _lay_out(study: Study, fields: list[Field], frame: pl.DataFrame) -> Layout:
    by_name = {field.name: field for field in fields}
    others = [name for name in study.covariates if by_name[name].role == "covariate"]
    arms = [by_name[name] for name in study.treatments if by_name[name].levels]
    codes = [field.encode(frame[field.name]) for field in arms]
    if len(arms) < len(study.treatments):
        # A dose-response curve may leave the range that a narrow integer holds.
        for field in map(by_name.__getitem__, study.outcomes):
            if field.levels is None and "int" in field.dtype:
                field.dtype = "int64"
    return Layout(
        fields=fields,
        covariates=[*study.modifiers, *others],
        treatments=study.treatments,
        outcomes=study.outcomes,
        baseline=_with_modifiers(
            study.covariates if study.baseline is None else study.baseline, study
        ),
        arms=np.unique(np.stack(codes, 1), axis=0).tolist() if arms else None,
    )


def _with_modifiers(names: list[str], study: Study) -> list[str]:
    """A modifier is a baseline covariate, whether or not the study lists it as one."""
    return list(dict.fromkeys([*names, *study.modifiers]))


def _check_whole(layout: Layout, training: Training, faults: Faults) -> None:
    width = sum(
        len(field.levels or [0]) for field in layout.of([*layout.covariates, *layout.treatments])
    )
    if width > MOST_FEATURES:
        faults.add(
            ["body", "study", "covariates"],
            f"The covariates and their levels number {width:,}; the limit is {MOST_FEATURES:,}. "
            "Name fewer.",
        )
    if training.margin_form == "pre_anm":
        loc = ["body", "training", "margin_form"]
        if all(field.levels for field in layout.with_role("treatment")):
            faults.add(
                loc, "`pre_anm` needs a continuous treatment. Use `flexible`, or set `types`."
            )
        if discrete := [field.name for field in layout.with_role("outcome") if field.levels]:
            faults.add(
                loc,
                f"`pre_anm` needs continuous outcomes, which {listing(discrete)} is not. Use "
                "`flexible`.",
            )


def _check_arms_have_outcomes(layout: Layout, frame: pl.DataFrame, faults: Faults) -> None:
    for position, name in enumerate(layout.outcomes):
        seen = frame[layout.treatments].filter(frame[name].is_not_null())
        for field in layout.with_role("treatment"):
            if field.levels and (counts := field.count_levels(seen[field.name])).min() < 2:
                arm = field.levels[int(counts.argmin())]
                faults.add(
                    ["body", "study", "outcomes", position],
                    f"Arm {arm!r} of {field.name!r} has {counts.min()} value(s) of {name!r}; it "
                    "needs 2. Leave the arm out with `where`.",
                )


def _resolved(study: Study, layout: Layout) -> Study:
    referenced = [
        f
        for f in layout.fields
        if f.role == "treatment" or (f.role, f.type) == ("outcome", "binary")
    ]
    return study.model_copy(
        update={
            "covariates": _with_modifiers(study.covariates, study),
            "baseline": layout.baseline,
            "reference": {field.name: field.levels[0] for field in referenced if field.levels},
            "types": {field.name: field.type for field in layout.fields},
            "levels": study.levels
            | {
                f.name: f.levels
                for f in layout.fields
                if f.type == "ordinal" and f.role != "treatment"
            },
        }
    )
