"""Fits a trial: its cohort by the method, and then each table's groups of columns."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from cohortsmith.errors import Notice
from cohortsmith.frengression.fit import Progress
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.fitting import fit_model
from cohortsmith.model.linked.checking import table_warnings, with_checked_tables
from cohortsmith.model.linked.stored import LinkedTables
from cohortsmith.model.others.chains import OtherChain
from cohortsmith.model.others.fitting import fit_others
from cohortsmith.model.trial.grouping import PreparedGroup
from cohortsmith.model.trial.preparation import PreparedTrial
from cohortsmith.spec.study import Training

_COHORT_COLUMNS = 60  # the cohort's fit takes about as long as that of so many columns of a table


def fit_trial(
    prepared: PreparedTrial,
    training: Training,
    *,
    seed: int,
    device: torch.device,
    report: Progress,
) -> tuple[FittedModel, list[Notice]]:
    sizes = [
        len(each.group.layout.with_role("other")) for table in prepared.groups for each in table
    ]
    ends = 0.98 * np.cumsum([_COHORT_COLUMNS, *sizes]) / (_COHORT_COLUMNS + sum(sizes))
    share = float(ends[0]) if prepared.layout else 1
    model, warnings = fit_model(
        prepared.cohort,
        training,
        seed=seed,
        device=device,
        report=lambda stage, done: report(stage, done * share),
    )
    if prepared.layout is None:
        return model, warnings
    session = Session(
        torch.Generator().manual_seed(seed), device, training.max_steps, partial(report, "tables")
    )
    stages = iter(zip(ends.tolist(), ends[1:].tolist(), strict=False))

    def fit(each: PreparedGroup) -> tuple[OtherChain, ...]:
        own = session.stage(*next(stages))
        return fit_others(each.group.layout, each.panel, seed, own, each.before_treatment)

    chains = tuple(tuple(map(fit, table)) for table in prepared.groups)
    model = with_checked_tables(replace(model, tables=LinkedTables(prepared.layout, chains)))
    return model, [*warnings, *table_warnings(model)]
