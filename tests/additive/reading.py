"""A model's data as `gam` codes them, with nothing fitted."""

import numpy as np

from kmpjax.additive.inputs.data import prepare
from kmpjax.additive.inputs.specification import Specification
from kmpjax.families.custom import as_family
from kmpjax.formula.frame import Frame


def prepared(formula, data, family="gaussian", **options):
    specification = Specification.of(formula, as_family(family), frame=Frame(data))
    return prepare(specification, data, **options)


def names(formula, data, **options):
    """Of the linear coefficients, and of the other terms."""
    (predictor,) = prepared(formula, data, **options).predictors
    return [name for term in predictor.terms for name in term.fixed_names or [term.name]]


def linear_columns(formula, data):
    coded = prepared(formula, data)
    columns = [term.fixed_columns(coded.values) for term in coded.predictors[0].terms]
    return np.column_stack([np.ones(len(coded.rows.y)), *columns])


def codes(fitted, asked):
    """The numbers that a random term, fitted on some levels, gives to others."""
    coded = prepared("y ~ (1 | g)", {"y": np.arange(len(fitted)), "g": fitted}, missing="drop")
    (group,) = coded.values
    return group.encode(Frame({"g": asked}).columns("g")[0], open_ended=True).tolist()
