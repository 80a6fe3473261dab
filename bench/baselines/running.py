"""Installs a baseline when it is first needed, and talks to its process."""

import ast
import hashlib
import json
import os
import subprocess
import sys
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from bench.baselines.answering import Columns
from bench.timing import Spent
from cohortsmith.spec.study import Study

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cohortsmith-bench"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# The same release of torch as ours, so that it is the methods that are compared.
_TORCH = f"torch=={version('torch').partition('+')[0]}"


@dataclass(frozen=True)
class Conversation:
    process: "subprocess.Popen[str]"

    def call(self, method: str, **arguments: Any) -> tuple[Any, Spent]:
        assert self.process.stdin
        assert self.process.stdout
        print(json.dumps([method, arguments]), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"the baseline failed in {method}; its error is above")
        value, clock, processor = json.loads(line)
        return value, Spent(clock, processor)


@dataclass(frozen=True)
class Baseline:
    """`module` runs in an environment that has `packages`, less the `unwanted` that they bring."""

    name: str
    module: str
    packages: tuple[str, ...]
    unwanted: tuple[str, ...] = ()

    @contextmanager
    def started(self) -> Iterator[Conversation]:
        command = [str(self._python()), "-m", f"bench.baselines.{self.module}"]
        with subprocess.Popen(
            command,
            cwd=ROOT,
            env=os.environ | _ONE_THREAD,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            yield Conversation(process)

    def remembered(self, method: str, **arguments: Any) -> Any:
        """A seeded result, kept for as long as the script, packages and data are the same."""
        script = ast.dump(ast.parse(Path(__file__).with_name(f"{self.module}.py").read_text()))
        key = hashlib.sha256(json.dumps([script, self.packages, method, arguments]).encode())
        kept = CACHE / "results" / f"{self.module}-{key.hexdigest()[:24]}.json"
        if not kept.exists():
            with self.started() as tool:
                value, _ = tool.call(method, **arguments)
            kept.parent.mkdir(exist_ok=True)
            kept.write_text(json.dumps(value))
        return json.loads(kept.read_text())

    def _python(self) -> Path:
        folder, wanted = CACHE / self.packages[0].partition("=")[0], " ".join(self.packages)
        python, marker = folder / "bin" / "python", folder / "installed"
        if not marker.exists() or marker.read_text() != wanted:
            print(f"Installing {self.name} in {folder}", file=sys.stderr)
            venv.create(folder, with_pip=True, symlinks=True)
            pip = [str(python), "-m", "pip", "--quiet"]
            subprocess.run([*pip, "install", *self.packages], check=True, stdout=sys.stderr)
            if self.unwanted:
                subprocess.run([*pip, "uninstall", "-y", *self.unwanted], check=True)
            marker.write_text(wanted)
        return python


RECIPE = Baseline("the paper's recipe", "recipe", ("engression==1.1.0", _TORCH))
DOUBLE_ML = Baseline("DoubleML", "double_ml", ("doubleml==0.11.4", "lightgbm==4.7.0"))
TREES = Baseline(
    "sequential trees", "sequential_trees", (f"scikit-learn=={version('scikit-learn')}",)
)
# It fails with later releases of these.
FOREST = Baseline(
    "adversarial random forests", "adversarial_forest", ("arfpy==0.1.1", "numpy<2", "pandas<2.1")
)
# Its tables need neither, and they fail to import beside a CPU build of torch.
MOSTLY_AI = Baseline(
    "MOSTLY AI's engine",
    "mostly_ai",
    ("mostlyai-engine==2.7.3", _TORCH),
    ("torchvision", "torchaudio"),
)
BART = Baseline("BART", "bart", ("stochtree==0.4.5",))
CAUSALLIB = Baseline("causallib's data", "acic_data", ("causallib==0.10.0",))
SMARTNOISE = Baseline("SmartNoise", "smart_noise", ("smartnoise-synth==1.0.8", _TORCH))


def columns_of(rows: pl.DataFrame, study: Study) -> Columns:
    """As every baseline takes them: the treatment, the covariates, then the outcome."""
    names = [*study.treatments, *study.covariates, *study.outcomes]
    return {name: rows[name].to_list() for name in names}
