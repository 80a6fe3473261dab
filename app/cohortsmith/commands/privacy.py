"""Commands for differential privacy, and the options that ask a fit or a derivation for it."""

from typing import Annotated, Any

import typer

from cohortsmith.client import Budget, Version
from cohortsmith.client.transport import stated
from cohortsmith.commands.options import AsJson, document, invalid
from cohortsmith.commands.output import note, print_json, print_table, warn
from cohortsmith.commands.session import Key, Url, connected

_PANEL = "Differential privacy"
Epsilon = Annotated[
    float | None, typer.Option(help="Charged to the dataset's budget.", rich_help_panel=_PANEL)
]
Delta = Annotated[
    float | None, typer.Option(help="Well under 1 / subjects, as 1e-6.", rich_help_panel=_PANEL)
]
Domain = Annotated[
    str | None,
    typer.Option(
        help="Each column's bounds or levels, known without the rows.",
        metavar="JSON|FILE",
        rich_help_panel=_PANEL,
    ),
]
Generator = Annotated[
    str | None, typer.Option(help="`cohortsmith privacy` lists them.", rich_help_panel=_PANEL)
]
Draft = Annotated[
    bool | None,
    typer.Option(help="Hide it from guests until `models --publish`.", rich_help_panel=_PANEL),
]


def requested(
    epsilon: float | None, delta: float | None, domain: str | None, generator: str | None
) -> dict[str, Any] | None:
    """Any one option asks for privacy, so that leaving out another never gives an ordinary fit."""
    needed = {"epsilon": epsilon, "delta": delta, "domain": domain}
    if not (given := stated(needed | {"generator": generator})):
        return None
    if lacking := [f"--{name}" for name in needed if name not in given]:
        raise invalid(f"A private release also needs {' and '.join(lacking)}.")
    return given | {"domain": document(domain, "--domain")}


def guarantee(version: Version) -> str:
    privacy = version.privacy
    if privacy.get("epsilon") is None:
        return str(privacy["scope"])
    return f"{privacy['scope']} (epsilon {privacy['epsilon']:g}, delta {privacy['delta']:g})"


def privacy(as_json: AsJson = False, url: Url = None, key: Key = None) -> None:
    """Show the private generators, and what each scope protects."""
    with connected(url, key) as client:
        options = client.privacy_options()
        if as_json:
            print_json(options)
            return
        print_table(
            [
                {
                    "generator": each.name + " (default)" * (each.name == options.default),
                    "is": each.description,
                    "suits": each.suits,
                    "needs": each.needs,
                }
                for each in options.generators
            ]
        )
        print()
        print_table(
            [{"scope": s.name, "when": s.when, "means": s.protects} for s in options.scopes]
        )


def budget(
    dataset: Annotated[str, typer.Argument(help="A dataset's id.", show_default=False)],
    epsilon: Annotated[float | None, typer.Option(help="Sets it, for all releases.")] = None,
    delta: Annotated[float | None, typer.Option(help="Goes with --epsilon.")] = None,
    as_json: AsJson = False,
    url: Url = None,
    key: Key = None,
) -> None:
    """Show a dataset's privacy budget and its charges, or set the budget."""
    with connected(url, key) as client:
        if epsilon is not None and delta is not None:
            found = client.set_budget(dataset, epsilon=epsilon, delta=delta)
        elif epsilon is None and delta is None:
            found = client.budget(dataset)
        else:
            raise invalid("To set a budget, give both --epsilon and --delta.")
        warn(found.warnings)
        if as_json:
            print_json(found)
        else:
            _describe(found)


def _describe(found: Budget) -> None:
    if found.epsilon is None:
        note("No budget is set, so releases are recorded but not limited.")
    if found.shared_with:
        note(f"The budget and the charges are shared with {', '.join(found.shared_with)}.")
    amounts = {
        "budget": found.epsilon,
        "spent": found.spent,
        # In full, since a figure rounded up would be refused.
        "remaining": None if found.remaining is None else repr(found.remaining),
        "delta": found.spent_delta,
    }
    print_table([amounts])
    if found.charges:
        print()
        shown = ("job", "attempt", "state", "model", "epsilon", "delta")
        print_table(
            [{"charged": c.created_at} | {k: getattr(c, k) for k in shown} for c in found.charges]
        )
