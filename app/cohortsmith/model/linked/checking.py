"""Checks the rules of a model's tables against its own samples."""

from collections.abc import Iterator
from dataclasses import replace

from cohortsmith.errors import Notice
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.fitted import FittedModel
from cohortsmith.model.linked.drawing import ModelTables, Trial
from cohortsmith.model.linked.groups import Drawn
from cohortsmith.model.rules.study import rule_warnings
from cohortsmith.model.sampling.cohort import Cohort
from cohortsmith.rules.evaluation import broken
from cohortsmith.spec.queries import SampleRequest

_MOST_SPOILT = 0.02  # of the rows: to leave out or blank more would distort the table


def _sampled(model: FittedModel) -> dict[str, list[list[Drawn]]]:
    """By table and group, for as many subjects as are made at once."""
    source = ModelTables(model)
    block = next(Cohort(model, SampleRequest(n=1), 0, "body").blocks())
    part = block.part(0, source.subjects_at_once)
    trial = Trial(source, part, Noise(0, 0, part.count, "checking"))
    for name in source.names:
        trial.written(name)
    return {
        name: [[drawn for each, drawn in trial.drawn if each is group] for group in groups]
        for name, groups in model.groups.items()
    }


def broken_shares(model: FittedModel) -> dict[str, dict[str, float]]:
    """By table and by its text, the share of rows that break each rule of the drawn columns."""
    found: dict[str, dict[str, float]] = {}
    for name, drawn in _sampled(model).items():
        found[name] = {}
        for group, draws in zip(model.groups[name], drawn, strict=True):
            held = [each.rows for each in draws if len(each.rows)]
            for rule in group.layout.rules.rules if held else ():
                breaks = sum(int(broken(rule.test, rows).sum()) for rows in held)
                found[name][rule.text] = breaks / sum(map(len, held))
    return found


def with_checked_tables(model: FittedModel) -> FittedModel:
    """A rule is kept if few rows have to be left blank for it, and none then breaks it."""
    if model.tables is None:
        return model
    layout, drawn = model.tables.layout.model_copy(deep=True), _sampled(model)
    for table in layout.tables:
        for stored, draws in zip(table.groups, drawn[table.name], strict=True):
            rows = max(1, sum(drawn.failed.shape[1] for drawn in draws))
            for position, rule in enumerate(stored.layout.rules.enforced):
                share = sum(int(drawn.failed[position].sum()) for drawn in draws) / rows
                is_broken = any(drawn.broken[position].any() for drawn in draws)
                if rule.kept and (share > _MOST_SPOILT or is_broken):
                    rule.kept = False
                    rule.reason = (
                        f"It cannot be kept with the rest in {share:.2%} of the rows drawn."
                    )
    return replace(model, tables=replace(model.tables, layout=layout))


def table_warnings(model: FittedModel) -> Iterator[Notice]:
    for table in model.tables.layout.tables if model.tables else ():
        for group in table.groups:
            for each in rule_warnings(group.layout):
                yield Notice(code=each.code, detail=f"In the table {table.name!r}: {each.detail}")
