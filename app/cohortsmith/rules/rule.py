"""A rule as a model stores it."""

from pydantic import BaseModel

from cohortsmith.rules.terms import columns_in
from cohortsmith.rules.wording import expression_of
from cohortsmith.spec.expression import Node
from cohortsmith.spec.rules import RuleKind, RuleSummary


class Presence(BaseModel):
    """Of a column that a rule can compute.

    It is `always` there when the rule gives it a value, and is there `only` then.
    """

    always: bool = False
    only: bool = False


class Rule(RuleSummary):
    """`test` is never false. `solvable` lists the columns that it can compute, the best first.

    Draws are made to keep a rule that is `enforced`, by computing its `target` if it has one.
    One that is only `preferred` gives way to the rest.
    """

    test: Node
    solvable: dict[str, Presence] = {}
    target: str | None = None
    enforced: bool = True
    preferred: bool = False

    @staticmethod
    def of(kind: RuleKind, test: Node, text: str) -> "Rule":
        columns, expression = columns_in(test), expression_of(test)
        return Rule(kind=kind, columns=columns, text=text, expression=expression, test=test)

    def given_up(self, reason: str) -> "Rule":
        update = {"kept": False, "enforced": False, "target": None, "reason": reason}
        return self.model_copy(update=update)

    @property
    def summary(self) -> RuleSummary:
        return RuleSummary(**{name: getattr(self, name) for name in RuleSummary.model_fields})
