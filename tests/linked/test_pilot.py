"""Four tables of the CDISC pilot go from files to files, and keep their facts."""

import json
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from tests.rules.test_pilot import broken_facts as broken_subject_facts
from tests.support.server import COMMAND, SHARED_DATA, environment

pytestmark = [pytest.mark.slow, pytest.mark.shared_data]

FILES = ["cdisc_adsl.xpt", "cdisc_adqsadas.parquet", "cdisc_adtte.xpt", "cdisc_adae.parquet"]
ITEMS = [f"ACITM{k:02}" for k in range(1, 15) if k not in (3, 9, 10)]
HIGH, PLACEBO = "Xanomeline High Dose", "Placebo"


def tables_in(folder):
    def read(file):
        rows = pyreadstat.read_xport(file)[0] if file.suffix == ".xpt" else pd.read_parquet(file)
        dates = [name for name in rows if name.endswith("DT")]
        return rows.astype(dict.fromkeys(dates, "datetime64[s]"))

    return [read(folder / name) for name in FILES]


def analysed(scores):
    return scores[(scores.DTYPE.fillna("") == "") & (scores.ANL01FL == "Y")]


def broken_facts(subjects, scores, first_events, events):
    def days(rows, start):
        return (rows.ADT - rows[start]).dt.days

    of_subject, scores = subjects.set_index("USUBJID"), analysed(scores)
    wide = scores.pivot(index=["USUBJID", "AVISITN"], columns="PARAMCD", values="AVAL")
    since, ended = days(scores, "TRTSDT"), first_events.USUBJID.map(of_subject.RFENDT)
    breaks = {
        "ACTOT": abs(wide.ACTOT - wide[ITEMS].sum(axis=1, skipna=False)) > 1e-6,
        "CHG": abs(scores.CHG - scores.AVAL + scores.BASE) > 1e-6,
        "ADY": since + (since >= 0) != scores.ADY,
        "one date": scores.groupby(["USUBJID", "AVISITN"]).ADT.nunique() > 1,
        "window": (scores.ADY < scores.AWLO) | (scores.ADY > scores.AWHI),
        "time to event": days(first_events, "STARTDT") + 1 != first_events.AVAL,
        "follow-up": (ended < first_events.ADT)
        | ((first_events.CNSR == 1) & (ended != first_events.ADT)),
        "body system": events.groupby("AEDECOD").AEBODSYS.nunique() > 1,
        "start": (events.ASTDT > events.AENDT)
        | (events.USUBJID.map(of_subject.RFENDT) < events.ASTDT),
    }
    for k, rows in enumerate((scores, first_events, events)):
        breaks[f"subjects {k}"] = ~rows.USUBJID.isin(of_subject.index)
        for name in rows.columns.intersection(of_subject.columns):
            own = rows.USUBJID.map(of_subject[name])
            breaks[f"{name} {k}"] = rows[name].notna() & (rows[name] != own)
    broken = {name: int(each.sum()) for name, each in breaks.items() if each.any()}
    return broken | broken_subject_facts(subjects)


def rates(subjects, _, first_events, events):
    skin = events[events.AEBODSYS.str.startswith("SKIN")]
    rows = subjects.set_index("USUBJID")[["TRT01P"]].assign(
        events=events.USUBJID.value_counts(),
        skin=lambda rows: rows.index.isin(skin.USUBJID) * 1,
        first=1 - first_events.set_index("USUBJID").CNSR,
    )
    return rows.fillna(0).groupby("TRT01P", observed=True)


@pytest.fixture(scope="module")
def synthesized(embedded, tmp_path_factory):
    def run(*options):
        folder = tmp_path_factory.mktemp("pilot")
        files = [SHARED_DATA / name for name in FILES]
        arguments = ["--out", folder, "-n", 5000, "--seed", 0, "--url", embedded.url, "--json"]
        command = [COMMAND, "synthesize", *map(str, [*files, *arguments, *options])]
        done = subprocess.run(
            command, env=environment(), capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["model"], tables_in(folder)

    return run


def test_all_of_it_comes_back_and_agrees_with_the_trial(api, synthesized):
    real, (ref, made) = tables_in(SHARED_DATA), synthesized()
    assert broken_facts(*real) == broken_facts(*made) == {}
    assert [list(rows) for rows in made] == [list(rows) for rows in real]
    errors = (rates(*made).mean() - rates(*real).mean()) / rates(*real).sem()
    assert errors.abs().max(axis=None) < 1.96

    rows = analysed(real[1]).query("PARAMCD == 'ACTOT' and AVISITN == 24")
    ancova, term = smf.ols("CHG ~ BASE + TRTP", rows).fit(), f"TRTP[T.{HIGH}]"
    arms = {"treated": {"TRT01P": HIGH}, "control": {"TRT01P": PLACEBO}}
    (effect,) = api.effects(ref, outcomes=["ACTOT"], times=[24], **arms)
    assert abs(effect["estimate"] - ancova.params[term]) < ancova.bse[term]


def test_a_chosen_effect_flows_into_the_change_and_the_items(synthesized):
    _, made = synthesized("--effect", "ACTOT=-4")
    assert broken_facts(*made) == {}
    rows = analysed(made[1]).query("PARAMCD == 'ACTOT' and AVISITN == 8").groupby("TRTP").CHG
    error = np.hypot(*rows.sem()[[HIGH, PLACEBO]])
    assert rows.mean()[HIGH] - rows.mean()[PLACEBO] == pytest.approx(-4, abs=4 * error)
