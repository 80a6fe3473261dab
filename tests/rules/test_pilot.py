"""The CDISC pilot's subject table goes from a suggestion to a cohort that keeps its facts."""

import pandas as pd
import pyreadstat
import pytest

from tests.support.server import SHARED_DATA, body

pytestmark = [pytest.mark.slow, pytest.mark.shared_data]

ADSL = SHARED_DATA / "cdisc_adsl.xpt"
DATES = ["DISONSDT", "VISIT1DT", "TRTSDT", "TRTEDT", "RFENDT"]


def broken_facts(rows):
    rows = rows.astype(dict.fromkeys(DATES, "datetime64[s]"))

    def days(start, end):
        return (rows[end] - rows[start]).dt.days + 1

    def bins(values, edges, labels):
        return pd.cut(values, [0, *edges, 999], labels=labels, right=False).astype(object)

    doses = {"Placebo": 0, "Xanomeline Low Dose": 54, "Xanomeline High Dose": 81}
    dose = rows.TRT01P.astype(str).map(doses)
    bmi_group = bins(rows.BMIBL, [25, 30], ["<25", "25-<30", ">=30"])
    breaks = {
        "arms": (rows.ARM != rows.TRT01P) | (rows.TRT01A != rows.TRT01P),
        "codes": rows[["TRT01PN", "TRT01AN"]].ne(dose, axis=0).any(axis=1),
        "AGEGR1": bins(rows.AGE, [65, 81], ["<65", "65-80", ">80"]) != rows.AGEGR1,
        "BMIBLGR1": rows.BMIBL.notna() & (bmi_group != rows.BMIBLGR1),
        "BMIBL": abs(rows.BMIBL - rows.WEIGHTBL / (rows.HEIGHTBL / 100) ** 2) > 0.0501,
        "AVGDD": abs(rows.AVGDD - rows.CUMDOSE / rows.TRTDUR) > 0.0501,
        "DURDIS": abs(rows.DURDIS - days("DISONSDT", "VISIT1DT") / 30.4375) > 0.0501,
        "TRTDUR": days("TRTSDT", "TRTEDT") != rows.TRTDUR,
        "dates": (rows[DATES[1:]].diff(axis=1) < pd.Timedelta(0)).any(axis=1),
        "week 16": (rows.COMP16FL == "Y") & (rows.COMP8FL != "Y"),
        "week 24": (rows.COMP24FL == "Y") & (rows.COMP16FL != "Y"),
        "DISCONFL": (rows.DISCONFL == "Y") == (rows.DCDECOD == "COMPLETED"),
    }
    return {name: int(each.sum()) for name, each in breaks.items() if each.any()}


def test_all_of_it_comes_back_and_no_row_is_impossible(api):
    real = pyreadstat.read_xport(ADSL)[0]
    assert broken_facts(real) == {}
    dataset = api.upload(ADSL.read_bytes())
    suggested = body(api.post("/v1/studies/suggest", json={"datasets": [dataset["id"]]}))
    ref = api.finish(api.start_fit(dataset, "pilot", suggested["study"]))
    for asked in ({"n": 100_000}, {"n": 10_000, "do": {"TRT01P": "Placebo"}, "given": "AGE > 80"}):
        rows = api.rows(ref, **asked)
        assert (list(rows), broken_facts(rows)) == (list(real), {})
        assert rows.isna().mean().drop(["DISCONFL", "DSRAEFL", "DTHFL"]).max() < 0.03
