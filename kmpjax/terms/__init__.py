"""The terms of an additive model.

Importing a module registers its kind of term. A model lists its terms in the order of these
imports.
"""

# isort: off
from kmpjax.terms import linear as linear
from kmpjax.terms.smooth import term as _smooth  # noqa: F401
from kmpjax.terms.smooth import interaction as interaction
from kmpjax.terms import intercepts as intercepts
from kmpjax.terms import slopes as slopes
from kmpjax.terms import correlated as correlated
from kmpjax.terms.smooth import random_curves as random_curves
from kmpjax.terms import areas as areas
from kmpjax.terms import lags as lags
from kmpjax.terms import baseline as baseline
