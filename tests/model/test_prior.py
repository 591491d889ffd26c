import dataclasses

import pytest

import kmpjax as kmp


def test_is_frozen_and_replaceable():
    prior = kmp.Prior.paper()
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.coef_bound = 3
    assert prior.replace(coef_bound=3) == kmp.Prior.paper(coef_bound=3) != kmp.Prior(coef_bound=3)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("bandwidth", (0.8, 2), "1 < low <= high"),
        ("coef_scale", -1, "positive"),
        ("coef_bound", float("nan"), "positive"),
        ("noise", 1, "pair"),
        ("sigma", (2, 1), "low < high"),
        ("K_prior", "uniform", "geometric"),
    ],
)
def test_wrong_fields(field, value, message):
    with pytest.raises(ValueError, match=f"{field}.*{message}"):
        kmp.Prior(**{field: value})
