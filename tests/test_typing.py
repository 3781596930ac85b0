"""What a user's type checker sees of the public names."""

import re
import subprocess
import sys

import pytest

import calnoise
import calnoise.montecarlo
import calnoise.report
import calnoise.simulate

PACKAGES = (calnoise, calnoise.montecarlo, calnoise.report, calnoise.simulate)


@pytest.mark.slow
def test_every_public_name_has_a_type_and_a_wrong_call_is_caught(tmp_path):
    names = [f"{package.__name__}.{name}" for package in PACKAGES for name in package.__all__]
    lines = [f"import {package.__name__}" for package in PACKAGES]
    lines += [f"reveal_type({name})" for name in names]
    (tmp_path / "user.py").write_text("\n".join([*lines, "calnoise.characterise('orbit.gz')\n"]))
    command = [sys.executable, "-m", "mypy", "user.py"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    revealed = re.findall('Revealed type is "(.*)"', said)
    assert len(revealed) == len(names)
    assert "Any" not in revealed
    (error,) = re.findall("error: (.*)", said)
    assert 'incompatible type "str"; expected "Dataset"' in error
