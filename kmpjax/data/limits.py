"""The sizes past which a call is refused, before anything is allocated."""

import math

LEAST_ROWS = 3  # a line through two rows would leave no residual to estimate the noise
MOST_ROWS = 10**8  # a few copies of them must fit a workstation's memory
MOST_UNCOMPRESSED_ROWS = 2 * 10**6  # for p > 1, and for exact=True
MOST_P = 3  # there are K**p cells
MOST_Q = 500  # a step's cost is cubic in q
MOST_DEGREE = 6  # higher monomials are nearly collinear within a cell
MOST_K = 1024  # a step's time and a draw's size grow with it
MOST_SELECTION_K = 64  # every subset factorises a dense matrix of its cells
MOST_ACTIVE = 6  # a subset's product basis grows exponentially with it
MOST_SELECTION_P = 10**6  # each step scores every column
MOST_ADAPTIVE_K = 320  # a step's cost is cubic in K
MOST_COEFFICIENTS = 4000  # for p > 1, where the normal equations are dense
MOST_VALUES = 2**29  # in one array of draws or of padded rows
MOST_CONDITIONS = 10_000  # of an experiment, which checks each before any fit

# For index models
MOST_INDEX_P = 200  # each step factorises a matrix with a row for each column and ridge
MOST_RIDGES = 8
MOST_INDEX_ROWS = 10**6  # each step evaluates the basis at every row
MOST_INDEX_K = 93  # and forms its dense normal equations

# For additive models
MOST_FORMULA_LENGTH = 10_000
MOST_NESTING = 32  # far within Python's limit on recursion
MOST_TERMS = 200  # a product of k factors stands for 2**k of them
MOST_CELLS = 10**5  # combinations of levels in one linear term, most of which may be empty
MOST_SMOOTHS = 64  # at 24 coefficients each, well within MOST_JOINT_COEFFICIENTS
MOST_SURFACE_K = 20  # a step's cost grows as K**6
MOST_LEVELS = 20_000  # of the largest random factor, and the areas of a graph
MOST_LAGS = 366  # each is a column of the data
MOST_JOINT_COEFFICIENTS = 2500  # all but that factor's, which are drawn in one block
MOST_ADDITIVE_ROWS = 10**7  # each term keeps a few numbers for every row


def largest_K(p: int, degree: int) -> int:
    """Return the largest K that is allowed for p columns of x and polynomials of this degree."""
    if p == 1:
        return MOST_K
    return int((MOST_COEFFICIENTS / math.comb(degree + p, p)) ** (1 / p) + 1e-9)


def check_p(p: int, wide: bool = False) -> None:
    """Refuse too many columns of x. `wide` applies only the limit for variable selection."""
    if p > MOST_SELECTION_P:
        raise ValueError(
            f"x has p = {p:,} columns, and the limit is {MOST_SELECTION_P:,}. Screen them first."
        )
    if p > MOST_P and not wide:
        raise ValueError(
            f"x has p = {p} columns, and the limit is {MOST_P}, because there are K**p cells. Put "
            "columns with a linear effect in z, or find the ones that matter with "
            "select_variables."
        )


def check_q(q: int, widest: str) -> None:
    """Refuse too many coded columns of z. `widest` names the variable that has the most."""
    if q > MOST_Q:
        raise ValueError(
            f"z codes to q = {q} columns, and the limit is {MOST_Q}. Drop columns, or merge levels "
            f"of the widest, {widest!r}."
        )


def check_rows(n: int, compressed: bool) -> None:
    """Refuse too many rows. The limit is higher if the rows will be compressed."""
    most = MOST_ROWS if compressed else MOST_UNCOMPRESSED_ROWS
    if n > most:
        case = "" if compressed else " with p > 1 or exact=True"
        raise ValueError(
            f"There are n = {n:,} rows, and the limit is {most:,}{case}. Average rows with nearly "
            "equal x and pass their counts as weights, or use a subsample."
        )


def check_K(K: int, p: int, degree: int) -> None:
    """Refuse a K above `largest_K(p, degree)`."""
    most = largest_K(p, degree)
    if K > most:
        raise ValueError(
            f"K = {K:,} is past the limit of {most} for p = {p} and degree {degree}. Use a smaller "
            "K, or K=None to let the data choose."
        )


def check_values(count: int, what: str, advice: str) -> None:
    """Refuse an array of more than `MOST_VALUES` numbers. `what` names it in the error."""
    if count > MOST_VALUES:
        raise ValueError(
            f"{what} would take {count:,} numbers, and the limit is {MOST_VALUES:,}. {advice}"
        )


def check_count(count: int, most: int, what: str, advice: str) -> None:
    """Refuse a count above `most`. `what` names the things counted in the error."""
    if count > most:
        raise ValueError(f"There are {count:,} {what}, and the limit is {most:,}. {advice}")
