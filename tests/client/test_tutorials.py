"""The tutorials run as written, print what they show, and agree with the usual analysis."""

import pytest
from statsmodels.stats.power import NormalIndPower
from statsmodels.stats.proportion import proportion_effectsize

from tests.support.pages import blocks, numbers, printed_by, words
from tests.support.server import Server
from tests.support.shared_server import SERVE

pytestmark = pytest.mark.slow


def followed(page, folder):
    with Server(folder / "server", command=SERVE) as server:
        printed = printed_by(page, server.url, folder)
    return printed, blocks(page, "text")


def test_from_a_trial_to_a_sample_size(tmp_path):
    printed, shown = followed("docs/first-trial.md", tmp_path)
    assert list(map(words, printed)) == list(map(words, shown))
    for now, then in zip(printed, shown, strict=True):
        assert numbers(now) == pytest.approx(numbers(then), abs=0.06)
    # 52 of 307 on placebo had pancreatitis.
    size = proportion_effectsize(52 / 307, 52 / 307 - 0.05)
    usual = [NormalIndPower().power(size, n / 2, 0.05) for n in range(400, 2401, 400)]
    assert numbers(printed[-1])[-6:] == pytest.approx(usual, abs=0.06)
    assert {"power.png", "report.html", "synthetic.xlsx"} <= {f.name for f in tmp_path.iterdir()}


def test_releasing_a_private_cohort(tmp_path):
    printed, shown = followed("docs/private-cohort.md", tmp_path)
    assert list(map(words, printed)) == list(map(words, shown))
    assert printed[:2] == shown[:2]
    for line in printed[2].splitlines():
        *_, estimate, low, high, real = numbers(line)
        assert abs(estimate - real) < high - low
    assert len((tmp_path / "cohort.csv").read_text().splitlines()) == 2001
