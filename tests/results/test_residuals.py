import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.results import residuals

ADVICE = dict.fromkeys(["overdispersion", "uneven", "tails", "autocorrelation"], "")


@pytest.mark.parametrize("n", [25, 100, 1000])
def test_a_true_model_is_seldom_accused(n):
    rng = np.random.default_rng(n)
    covariates = {name: rng.uniform(size=n) for name in "abc"} | {"g": np.arange(n) % 3}
    spoke = [bool(residuals.remarks(rng.normal(size=n), covariates, ADVICE)) for _ in range(1000)]
    assert np.mean(spoke) < 0.035


@pytest.mark.parametrize(
    ("noise", "said"),
    [
        (lambda rng, x: rng.normal(size=600), None),
        (lambda rng, x: rng.normal(0, 0.3 + x), 'uneven noise.*sigma="~ s(x)"'),
        (lambda rng, x: rng.standard_t(2.5, 600), 'heavy tails.*family="student"'),
        (
            lambda rng, x: np.convolve(rng.normal(size=601), [1, 1], "valid"),
            "autocorrelation.*along x",
        ),
    ],
)
def test_a_summary_of_fit_names_the_fault(noise, said):
    x = np.linspace(0, 1, 600)
    y = np.sin(6 * x) + 0.3 * noise(np.random.default_rng(0), x)
    remarks = [
        line
        for line in kmp.fit_conjugate(x, y, K=4).summary().splitlines()
        if "residuals show" in line
    ]
    assert len(remarks) == bool(said)
    assert all(part in remarks[0] for part in (said.split(".*") if said else []))
