"""Install into a new environment, and run the job away from the checkout."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import calnoise
from calnoise.simulate.atms import simulate_atms
from calnoise.simulate.atms_files import write_rdr

ROOT = Path(__file__).parents[1]
PIP = ("env/bin/python", "-m", "pip", "--quiet")
INSTALL = (*PIP, "install", "--no-compile")

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path):
    """Run a command in a folder that holds the empty environment ``env``."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    run(sys.executable, "-m", "venv", "env")
    return run


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_job(tmp_path, run, source):
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*PIP, "wheel", "--no-deps", ROOT)
        (target,) = tmp_path.glob("*.whl")
    run(*INSTALL, target)
    run("env/bin/calnoise", "process", ROOT / "sample_data", "-o", "out")
    assert len(list((tmp_path / "out").rglob("*.noise.nc"))) == 6
    assert "<img" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_the_lowest_declared_versions_give_the_same_numbers(tmp_path, run):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert all(">=" in requirement for requirement in declared)
    run(*INSTALL, ROOT, *(requirement.replace(">=", "==") for requirement in declared))
    write_rdr(simulate_atms(scans=120), tmp_path / "rdr")
    inputs = [min((ROOT / "sample_data").glob("SIM.GHRR.NP.*")), tmp_path / "rdr"]
    run("env/bin/calnoise", "process", *inputs, "-o", "lowest", "--workers", "2")
    assert "<img" in (tmp_path / "lowest/report.html").read_text(encoding="utf-8")

    here = calnoise.process(inputs, tmp_path / "here", scheduler="synchronous", report=False)
    assert len(here.products) == 2
    for path in here.products:
        theirs = calnoise.open_product(tmp_path / "lowest" / path.relative_to(here.output))
        ours = calnoise.open_product(path)
        for name in ("nedt", "nedt_corrected", "scan_nedt"):
            assert np.isfinite(ours[name]).any()
            np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-5)
