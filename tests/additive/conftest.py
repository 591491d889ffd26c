import pytest

from kmpjax.additive.stages import model


@pytest.fixture
def crossed_apart(case, monkeypatch):
    """That case's second factor gets a predictor of its own, as a large one would."""
    if case == "crossed":
        monkeypatch.setattr(model, "_MOST_TOGETHER", 0)
