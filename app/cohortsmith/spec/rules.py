"""What a study asks of rules between columns, and what a version says of them."""

from typing import Literal

from pydantic import BaseModel, Field

from cohortsmith.spec.base import ExpressionText, Request

RuleKind = Literal["lookup", "bins", "formula", "order", "exclusion", "over visits", "calendar"]


class RuleOptions(Request):
    find: bool = Field(True, description="Look for rules in the rows. A private fit never does.")
    keep: list[ExpressionText] = Field(
        [], max_length=200, description="Conditions that every row must meet."
    )
    ignore: list[str] = Field([], max_length=5000, description="No rule is sought in these.")


class RuleSummary(BaseModel):
    kind: RuleKind
    columns: list[str]
    text: str
    declared: bool = False
    kept: bool = Field(True, description="Whether it holds in every row streamed.")
    reason: str | None = Field(None, description="Why it is not kept.")
    table: str | None = Field(None, description="Among several, the one whose rows it concerns.")
    expression: str | None = Field(None, description="The rule as `rules.keep` takes it.")
