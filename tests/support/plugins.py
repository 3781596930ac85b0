"""Plug-ins that are installed as pip would install them, in a folder of the test's own."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a module's text as a plug-in of that name, for this process and those it starts."""
    site, names = tmp_path / "site", set()
    site.mkdir()
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def install(name: str, code: str, version: str = "1.0") -> Path:
        changed = site.stat().st_mtime_ns + 10**9
        for former in site.glob(f"{name}-*.dist-info"):
            shutil.rmtree(former)
        (info := site / f"{name}-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        (info / "entry_points.txt").write_text(f"[calnoise.readers]\n{name} = {name}\n")
        (site / f"{name}.py").write_text(code)
        os.utime(site, ns=(changed, changed))  # Tests are quicker than the file system's clock.
        sys.modules.pop(name, None)
        importlib.invalidate_caches()
        names.add(name)
        return info

    yield install
    for name in names:
        sys.modules.pop(name, None)
