"""The response distributions of additive models. Importing a family's module registers it."""

from kmpjax.families import beta as beta
from kmpjax.families import binomial as binomial
from kmpjax.families import categorical as categorical
from kmpjax.families import cox as cox
from kmpjax.families import gamma as gamma
from kmpjax.families import gaussian as gaussian
from kmpjax.families import hurdle as hurdle
from kmpjax.families import negative_binomial as negative_binomial
from kmpjax.families import ordinal as ordinal
from kmpjax.families import poisson as poisson
from kmpjax.families import quantile as quantile
from kmpjax.families import student as student
from kmpjax.families import tweedie as tweedie
from kmpjax.families import zero_inflated as zero_inflated
from kmpjax.families import zero_one_beta as zero_one_beta
