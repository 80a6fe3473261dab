"""Keeps rules in which outcomes are recorded: a change is missing just when its value is."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.model.field import Numbers
from cohortsmith.model.rules.columns import Rank
from cohortsmith.model.rules.hooks import Known, ModelRules
from cohortsmith.model.rules.planning import asks_presence, planned
from cohortsmith.rules.plan import Plan
from cohortsmith.rules.rule import Rule


def recorded_outcomes(
    rules: ModelRules, shown: Mapping[str, Numbers], whole: Mapping[str, Numbers], known: Known
) -> dict[str, Numbers]:
    """Each value ends up as it is in `whole`, or blank. Both are codes, for each row."""
    names, kept = rules.layout.outcomes, dict(shown)
    noise = Noise(0, 0, len(shown[names[0]]), "recording")
    keeper = rules.keeper("recording", lambda: _plan(rules), known, noise)
    for index, name in enumerate(names) if keeper else ():
        assert keeper is not None

        def either(rows: Tensor, count: int, values: Numbers = whole[name]) -> Tensor:
            return torch.from_numpy(np.stack([values[rows.numpy()], np.full(len(rows), np.nan)]))

        settled = {**keeper.start(), **keeper.settle(index, torch.tensor(shown[name]), either)}
        for k, values in settled.items():
            kept[names[k]] = np.where(values.isnan().numpy(), np.nan, whole[names[k]])
    return kept


def _plan(rules: ModelRules) -> Plan:
    outcomes = rules.layout.outcomes

    def decides_presence(rule: Rule) -> bool:
        presence = rule.solvable.get(rule.target or "")
        return asks_presence(rule.test, outcomes) or bool(
            presence and (presence.always or presence.only)
        )

    if (layout := rules.layout).rules.chosen:
        # A chosen margin may turn a formula round, but its result is still what goes missing.
        as_fitted = planned(layout.rules.model_copy(update={"chosen": []}), layout)
        rules = ModelRules(layout.changed(rules=as_fitted))
    return Plan(
        list(filter(decides_presence, rules.of_step(Rank.OUTCOMES))), rules.columns, outcomes
    )
