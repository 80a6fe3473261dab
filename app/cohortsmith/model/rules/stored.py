"""What a model stores of its rules."""

from pydantic import BaseModel

from cohortsmith.rules.rule import Rule
from cohortsmith.spec.rules import RuleSummary


class Facts(BaseModel):
    """What rules need to know of a column, beyond its field. `decimals` is None if unrounded."""

    decimals: int | None = None
    nullable: bool = False
    zone: str | None = None


class RuleSet(BaseModel):
    """`changed` are the outcomes whose values a rule may change, and `chosen` those with a chosen
    margin, which none may. `unrounded` are computed from those, and so lose their rounding too.
    """

    rules: list[Rule] = []
    facts: dict[str, Facts] = {}
    changed: list[str] = []
    chosen: list[str] = []
    unrounded: list[str] = []

    @property
    def summaries(self) -> list[RuleSummary]:
        return [rule.summary for rule in self.rules]

    @property
    def enforced(self) -> list[Rule]:
        return [rule for rule in self.rules if rule.enforced]
