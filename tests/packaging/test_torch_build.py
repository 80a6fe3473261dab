"""Which torch `make` would install. It is only asked, with -n, and so fetches nothing."""

import os
import re
import subprocess
import sys

import pytest

from tests.support.server import ROOT

pytestmark = pytest.mark.slow

NO_DRIVER = "echo 'NVIDIA-SMI has failed'; exit 9"


@pytest.mark.parametrize(
    ("programs", "variables", "pip_conf", "build"),
    [
        ({}, {}, "", "cpu"),
        ({}, {"PIP_TIMEOUT": "9"}, "cert = ca.pem", "cpu"),
        ({"nvidia-smi": "echo 'GPU 0: NVIDIA L4'"}, {}, "", None),
        ({"uname": "echo Darwin"}, {}, "", None),
        ({}, {"PIP_INDEX_URL": "https://mirror.example/simple"}, "", None),
        ({}, {"PIP_FIND_LINKS": "wheels"}, "", None),
        ({}, {"PIP_NO_INDEX": "1"}, "", None),
        ({}, {}, "extra-index-url = https://mirror.example/simple", None),
        ({}, {"TORCH_BUILD": "pypi"}, "", None),
        ({}, {"TORCH_BUILD": "cu130", "PIP_FIND_LINKS": "wheels"}, "", "cu130"),
    ],
)
def test_the_cpu_build_is_chosen_only_without_a_gpu_or_a_source_of_pips_own(
    tmp_path, programs, variables, pip_conf, build
):
    for name, script in ({"uname": "echo Linux", "nvidia-smi": NO_DRIVER} | programs).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    # The machine's own configuration is hidden from pip, which reads this file in its place.
    (tmp_path / "pip.conf").write_text(f"[global]\n{pip_conf}\n")
    files = {"user": [], "site": [], "global": [str(tmp_path / "pip.conf")]}
    (python := tmp_path / "python").write_text(
        f"#!{sys.executable}\nimport runpy, sys\nfrom pip._internal import configuration as c\n"
        f"c.get_configuration_files = lambda: {files}\n"
        "del sys.argv[:2]\nrunpy.run_module('pip', run_name='__main__')\n"
    )
    python.chmod(0o755)
    own = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": str(python)} | variables
    for target in ("run", "test"):
        asked = ["make", "-n", target, f"VENV={tmp_path}/venv"]
        planned = subprocess.run(asked, cwd=ROOT, env=own, capture_output=True, text=True).stdout
        *torch, whole = re.findall(r"pip install .*", planned)
        assert "--editable" in whole
        assert [re.search(r"/whl/(\w+)", line)[1] for line in torch] == ([build] if build else [])
