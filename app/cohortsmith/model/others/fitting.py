"""Fits the chains of the other columns."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch

from cohortsmith.frengression.data.grid import as_gaps
from cohortsmith.frengression.data.variable import describe_variable, features, on_best_scale
from cohortsmith.frengression.debiasing import folds
from cohortsmith.frengression.numerics.optimiser import Session
from cohortsmith.frengression.past.chain import Chain
from cohortsmith.frengression.past.fit import HIDDEN, MATCHING_ROWS
from cohortsmith.frengression.past.matching import (
    match_arms,
    match_lags,
    match_marginals,
    match_visits,
)
from cohortsmith.frengression.past.training import fit_chain
from cohortsmith.frengression.simulation.noise import Noise, SobolNoise
from cohortsmith.model.layout import CohortLayout
from cohortsmith.model.others.chains import (
    LAST_VISIT,
    VISIT,
    Courses,
    Input,
    OtherChain,
    kind_of_input,
)
from cohortsmith.model.others.drawing import draw_for_subjects
from cohortsmith.model.rules.gaps import choose_anchors
from cohortsmith.model.rules.hooks import ModelRules
from cohortsmith.model.study.panel import Panel
from cohortsmith.model.study.tensors import kind_of
from cohortsmith.rules.columns import Positions
from cohortsmith.rules.plan import is_whole

_MATCHED_ROWS = 4096
_BETTER = 0.95  # lags are read on their own scale, so ranks would bend a straight line


def fit_others(
    layout: CohortLayout,
    panel: Panel,
    seed: int,
    session: Session,
    before_treatment: Collection[str] | None = None,
) -> tuple[OtherChain, ...]:
    """Given what is known `before_treatment`, the first visit and the subject's columns read
    nothing else. Without a visit, each of a subject's rows is drawn on its own.
    """
    if not layout.with_role("other"):
        return ()
    fields = layout.with_role("modifier", "covariate", "treatment", "outcome", "status", "time")
    # Treatments come first, since no penalty shrinks their effect.
    causal = [*layout.treatments, *(f.name for f in fields if f.role != "treatment")]
    codes = {f.name: f.encode(panel.frame[f.name]) for f in (*fields, *layout.with_role("other"))}
    codes |= {
        f.name: np.full(len(panel.visits), 0 if f.levels else np.nan)
        for f in layout.with_role("constant")
    }
    codes |= {f.name: np.array(layout.schedule)[panel.visits] for f in layout.with_role("visit")}
    codes |= {f.name: np.zeros(len(panel.visits)) for f in layout.with_role("entry")}
    groups = folds.assign_groups(torch.zeros(panel.count, dtype=torch.long), session.generator)
    subjects = panel.subjects if layout.visit else np.arange(panel.frame.height)
    courses = Courses(layout, codes, subjects, panel.visits)
    fitter = _Fitter(layout, courses, groups if layout.visit else groups[panel.subjects], seed)
    own, names = layout.others(by_visit=False), layout.others(by_visit=True)
    early = None if before_treatment is None else {*before_treatment, *own}

    varying = [name for name in causal if layout.varies(name)]
    inputs = [*((name, "last") for name in causal), *((name, "first") for name in varying)]
    inputs += [LAST_VISIT] * bool(layout.visit)
    everyone = [(0, np.arange(courses.count))]
    chains = [fitter.fit(own, inputs, everyone, session.stage(0, 0.5), early)]
    if early is None and chains[0].chain.links:
        chains[0] = fitter.matched(chains[0])
    if names:
        inputs = [(name, "now") for name in (*causal, *own)]
        inputs += [LAST_VISIT, *((name, "last") for name in varying if name in layout.responses)]
        first, *later = ((v, courses.seen_at(v)) for v in range(len(layout.schedule)))
        chains.append(fitter.fit(names, inputs, [first], session.stage(0.5, 0.7), early))
        inputs += [VISIT, ("", "before"), *((name, "before") for name in (*varying, *names))]
        # A subject's level lasts longer than one step's correlation would let it.
        lasting = [name for name in names if not layout.by_name[name].levels]
        inputs += [(name, "earliest") for name in lasting if len(layout.schedule) > 2]
        chains.append(fitter.fit(names, inputs, later, session.stage(0.7, 1)))
    return tuple(chains)


class _Fitter:
    def __init__(
        self, layout: CohortLayout, courses: Courses, groups: torch.Tensor, seed: int
    ) -> None:
        self._layout, self._courses, self._groups, self._seed = layout, courses, groups, seed
        self._computed = {rule.target for rule in layout.rules.enforced if is_whole(rule)}

    def fit(
        self,
        names: list[str],
        inputs: list[Input],
        rows: list[tuple[int, Positions]],
        session: Session,
        early: Collection[str] | None = None,
    ) -> OtherChain:
        """`rows` are the subjects at each visit. With `early`, it reads those columns alone."""
        layout = self._layout
        origins = [each for each in inputs if each[0] and not layout.by_name[each[0]].levels]
        origins = [each for each in origins if each[1] != "earliest"]
        if early is not None:
            inputs = [
                (name, which)
                for name, which in inputs
                if name in early and not (which == "last" and layout.varies(name))
            ]
        drawn = [name for name in names if name not in self._computed]
        visits = np.concatenate([np.full(len(subjects), visit) for visit, subjects in rows])
        subjects = np.concatenate([subjects for _, subjects in rows])

        def read(wanted: list[Input]) -> torch.Tensor:
            return torch.cat([self._courses.values(tuple(wanted), *each) for each in rows])

        known = read(inputs)
        seen = [
            describe_variable(v, kind_of_input(layout, i))
            for v, i in zip(known.T, inputs, strict=True)
        ]
        context = features(seen, known)
        values = read([*((name, "now") for name in drawn), *origins])
        fields = layout.of([name for name, _ in origins])
        anchors = choose_anchors(layout, drawn, values.numpy(), fields, visits.astype(np.float64))
        values = as_gaps(values, anchors)[:, : len(drawn)]
        kinds = map(kind_of, layout.of(drawn))
        variables = [
            describe_variable(*pair, counts_on_scale=True)
            for pair in zip(values.T, kinds, strict=True)
        ]
        is_later = bool(visits.any())
        if is_later:
            variables = [
                on_best_scale(v, own, context, _BETTER)
                for v, own in zip(variables, values.T, strict=True)
            ]
        given = len(layout.treatments) * (early is None)
        treatments = sum(variable.width for variable in seen[:given])
        held_out = folds.held_out_once(self._groups)[:, subjects]
        chain = fit_chain(
            variables,
            values,
            context,
            held_out,
            (HIDDEN,),
            session,
            unpenalised=treatments,
            from_linear=True,
        )
        if is_later and chain.links:
            count, ends = len(layout.schedule), np.cumsum([0, *(each.width for each in seen)])
            lags = [
                [
                    column
                    for k, (read, _) in enumerate(inputs)
                    if read == name and not layout.by_name[name].levels
                    for column in range(ends[k], ends[k + 1])
                ]
                for name in drawn
            ]
            chain = match_lags(chain, values, context, lags, treatments)
            chain = match_visits(
                chain, values, context, torch.from_numpy(visits), count, treatments
            )
        else:
            noise = SobolNoise(self._seed, 0, MATCHING_ROWS, "matching/others")
            chain = match_marginals(chain, noise, context[noise.order("rows") % len(context)])
        used = origins if any(anchor >= len(drawn) for _, anchor, _ in anchors) else []
        return OtherChain(
            tuple(drawn), tuple(inputs), tuple(seen), tuple(used), replace(chain, gaps=anchors)
        )

    def matched(self, other: OtherChain) -> OtherChain:
        """For a subject's columns, whose rates by arm rules and early stopping would move."""
        courses, rules = self._courses, ModelRules(self._layout)
        real = np.arange(0, courses.count, 1 + courses.count // MATCHING_ROWS)
        subjects = np.tile(real, -(-_MATCHED_ROWS // len(real)))

        def as_drawn(values: torch.Tensor, whose: Positions) -> torch.Tensor:
            every = torch.cat([values, courses.values(other.origins, 0, whose)], 1)
            return as_gaps(every, other.chain.gaps)[:, : len(other.columns)]

        def draw(chain: Chain, turn: int) -> torch.Tensor:
            noise = Noise(self._seed, turn, len(subjects), "matching/arms")
            drawn = dict(
                draw_for_subjects(replace(other, chain=chain), rules, courses, subjects, noise)
            )
            return as_drawn(
                torch.tensor(np.stack([drawn[name] for name in other.columns], 1)), subjects
            )

        count = len(self._layout.treatments)
        given = features(other.seen[:count], courses.values(other.inputs[:count], 0, real))
        values = courses.values(tuple((name, "now") for name in other.columns), 0, real)
        return replace(other, chain=match_arms(other.chain, as_drawn(values, real), given, draw))
