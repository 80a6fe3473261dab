"""Device handling, as far as it can be checked without a GPU."""

from collections import defaultdict

import pytest
import torch

from cohortsmith.errors import UnavailableError
from cohortsmith.frengression.numerics import optimiser
from cohortsmith.frengression.runtime import choose_device
from cohortsmith.frengression.simulation.course import natural
from cohortsmith.frengression.simulation.noise import Noise
from cohortsmith.frengression.simulation.simulator import ModelSimulator
from tests.support.engine import fit_simulated
from tests.support.pretend_gpu import GPU, PretendGpu


def test_the_stand_in_catches_a_tensor_left_behind():
    with PretendGpu(), pytest.raises(RuntimeError, match="mixes"):
        torch.ones(2).to(GPU) + torch.ones(2)


@pytest.mark.parametrize(
    ("pre_additive", "visits"),
    [
        pytest.param(False, 1, marks=pytest.mark.slow),
        (True, 1),
        pytest.param(False, 3, marks=pytest.mark.slow),
    ],
)
def test_a_model_trained_on_another_device_is_served_on_the_cpu(pre_additive, visits):
    def sample(model):
        noise, simulation = Noise(0, 0, 64), ModelSimulator(model, model)
        course = simulation.follow(simulation.draw_baseline(noise, {}), noise, natural)
        return torch.cat([course.outcomes.flatten(), course.end])

    options = {
        "rows": 200,
        "visits": visits,
        "max_steps": 20,
        "pre_additive": pre_additive,
        "binary": not pre_additive,
    }
    with PretendGpu() as gpu:
        # Still under the rules, so a weight left on the device would raise here.
        from_gpu = sample(fit_simulated(device=GPU, **options)).numpy()
    assert gpu.operations > 1000
    assert from_gpu == pytest.approx(sample(fit_simulated(**options)).numpy(), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("visits", [1, 3])
def test_no_training_step_copies_from_the_host(monkeypatch, visits):
    copies, step = defaultdict(list), optimiser._Adam.step

    def noting(self, *arguments):
        copies[self].append(gpu.copies)
        step(self, *arguments)

    monkeypatch.setattr(optimiser._Adam, "step", noting)
    with PretendGpu() as gpu:
        fit_simulated(
            rows=200, visits=visits, max_steps=20, pre_additive=False, binary=True, device=GPU
        )
    assert len(copies) >= 3
    assert gpu.copies > 0
    assert {(len(counts), counts[-1] - counts[0]) for counts in copies.values()} == {(20, 0)}


@pytest.fixture
def two_cards(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with PretendGpu() as gpu:
        yield gpu


def test_without_a_gpu_auto_is_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_device("auto").type == "cpu"
    with pytest.raises(UnavailableError, match="finds no GPU"):
        choose_device("cuda")


def test_slots_take_gpus_in_turn(two_cards):
    assert [str(choose_device("auto", slot)) for slot in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert choose_device("cpu").type == "cpu"


def test_a_card_without_kernels_is_passed_over(two_cards, caplog):
    two_cards.dropped = [0]
    assert [str(choose_device("auto", slot)) for slot in range(2)] == ["cuda:1", "cuda:1"]
    two_cards.dropped = [0, 1]
    assert choose_device("auto").type == "cpu"
    assert "no kernel image" in caplog.records[-1].cause
    with pytest.raises(UnavailableError, match=r"cuda:1 \(CUDA error: no kernel image[^\n]*\)"):
        choose_device("cuda")
