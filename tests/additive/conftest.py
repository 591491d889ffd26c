import pytest

from kmpjax.additive.stages import design


@pytest.fixture
def crossed_apart(case, monkeypatch):
    """That case's second factor gets a predictor of its own, as a large one would."""
    if case == "crossed":
        monkeypatch.setattr(design, "_MOST_TOGETHER", 0)
