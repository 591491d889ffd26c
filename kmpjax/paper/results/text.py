"""The lines that the summaries of the paper's estimators share."""

from collections.abc import Collection

from kmpjax.paper.problem.problem import Problem


def model(problem: Problem) -> str:
    """Return a one-line description of the model, its number of rows and its basis."""
    coding, options = problem.data.coding, problem.options
    inputs = ", ".join(variable.name for variable in coding.x)
    mean = f"z'beta + eta({inputs})" if coding.z else f"f({inputs})"
    basis = f"degree {options.degree}, {options.kernel.name} kernel"
    return f"{coding.y_name} = {mean} + noise; n = {problem.data.n}, {basis}"


def choice(K: int, candidates: Collection[int], criterion: str) -> str:
    """Return a line that gives K and, if there were several candidates, how it was chosen."""
    among = f", by {criterion} among {', '.join(map(str, candidates))}"
    return f"K = {K}" + among * (len(candidates) > 1)
