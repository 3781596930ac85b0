import pytest

from calnoise.report import pictures


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(pictures, "picture", lambda title, *_: pictures.Picture(title, title))
