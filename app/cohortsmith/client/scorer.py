"""Pulls seeded datasets and their truth from a server, and calls estimators on each."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cohortsmith.client.errors import ClientError
from cohortsmith.client.progress import progress_bar
from cohortsmith.client.resources import Ref, ref_of
from cohortsmith.client.scores import (
    UNADJUSTED,
    Estimator,
    Result,
    Score,
    Scores,
    chosen_effect,
    named_estimators,
    published,
    read_result,
    score_of,
)
from cohortsmith.spec.results import Effect

if TYPE_CHECKING:
    import polars as pl

    from cohortsmith.client.client import Client

_OF_THE_TRUTH = ("treated", "control", "measure", "among", "given", "at")
_OF_THE_ROWS = ("columns", "extras", "censoring", "table", "parameters", "given", "at")


@dataclass(frozen=True)
class Scorer:
    """`draw` gives a whole cohort, from a ref and the fields of a request for samples."""

    client: "Client"
    draw: Callable[[str, Mapping[str, Any]], "pl.DataFrame"]
    progress: bool | None

    def score(
        self,
        refs: Sequence[Ref],
        estimator: Estimator | Mapping[str, Estimator],
        n: int,
        seeds: range,
        level: float,
        fields: Mapping[str, Any],
    ) -> Scores:
        if not refs or len(seeds) < 2 or not 0 < level < 1:
            message = "A score needs a ref, two or more `replicates`, and a `level` within 0 and 1."
            raise ClientError("invalid_request", message)
        if unknown := sorted(fields.keys() - {"outcome", "time", *_OF_THE_TRUTH, *_OF_THE_ROWS}):
            raise ClientError("invalid_request", f"A score has no field `{unknown[0]}`.")
        estimators = named_estimators(estimator)
        # First, so that a wrong ref is found before any work is done.
        truths = [self._truth(each, fields) for each in refs]
        drawn = {"n": n} | {key: value for key, value in fields.items() if key in _OF_THE_ROWS}
        scores = [
            score
            for each in truths
            for score in self._score(*each, estimators, drawn, seeds, level)
        ]
        return Scores(n=n, seed=seeds[0], level=level, scores=scores)

    def _truth(self, ref: Ref, fields: Mapping[str, Any]) -> tuple[str, dict[str, Any], Effect]:
        """A ref that cannot move, its study, and the true effect."""
        name, outcome, time = ref_of(ref), fields.get("outcome"), fields.get("time")
        asked = {key: value for key, value in fields.items() if key in _OF_THE_TRUTH}
        if name.startswith("benchmarks/"):
            source = self.client.benchmark(name.partition("/")[2], **fields.get("parameters") or {})
            study, effects = source.study, published(source.truth, asked)
        else:
            version = self.client.version(ref)
            name, study = version.ref, version.study
            asked |= {"outcomes": outcome and [outcome], "times": None if time is None else [time]}
            effects, outcome, time = self.client.effects(name, **asked).effects, None, None
        return name, study, chosen_effect(name, effects, outcome, time)

    def _score(
        self,
        ref: str,
        study: Mapping[str, Any],
        truth: Effect,
        estimators: Mapping[str, Estimator],
        drawn: Mapping[str, Any],
        seeds: range,
        level: float,
    ) -> list[Score]:
        from cohortsmith.client.unadjusted import unadjusted  # which loads Polars

        results = defaultdict[str, list[Result]](list)
        with progress_bar(self.progress) as show:
            for done, seed in enumerate(seeds):
                show(f"scoring {ref}", done / len(seeds))
                rows = self.draw(ref, {**drawn, "seed": seed})
                if not done and (baseline := unadjusted(study, truth, level, rows)):
                    estimators = {**estimators, UNADJUSTED: baseline}
                for name, function in estimators.items():
                    try:
                        answer = function(rows.clone())
                    except Exception as error:
                        error.add_note(f"{name} raised this on {ref}, with the seed {seed}.")
                        raise
                    results[name].append(read_result(answer, name))
        return [score_of(ref, name, truth.estimate, own) for name, own in results.items()]
