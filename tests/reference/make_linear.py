"""Random formulas and frames, and what R fits to them: `python -m tests.reference.make_linear`."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

PATH, CASES = Path(__file__).with_name("linear.json"), 150
_NAMES = ["g", "h", "k", "flag", "x", "w", "factor(code)", "I(w > 0)"]
# R leaves out a level's slope in x:w + x:g, since x lies within x:w. With an indicator for every
# level it leaves out nothing, so each formula is fitted both ways.
_SCRIPT = """
folder <- commandArgs(trailingOnly = TRUE)
formulas <- readLines(file.path(folder, "formulas"))
for (i in seq_along(formulas)) {
  data <- read.csv(file.path(folder, i), stringsAsFactors = TRUE)
  data$flag <- as.logical(data$flag)
  frame <- model.frame(as.formula(formulas[i]), data)
  factors <- names(Filter(Negate(is.numeric), frame))
  frame[factors] <- lapply(frame[factors], function(f) factor(as.vector(f)))
  every <- lapply(frame[factors], contrasts, contrasts = FALSE)
  designs <- list(
    model.matrix(as.formula(formulas[i]), data),
    model.matrix(terms(frame), frame, if (length(every)) every)
  )
  for (fit in lapply(designs, lm.fit, data$y))
    cat(fit$rank, sprintf("%.12g ", sum(fit$residuals^2)))
  cat("\\n")
}
"""


def case(seed):
    """In a third of the frames, one cell of g and h has no rows."""
    rng, n = np.random.default_rng(seed), 900
    data = pd.DataFrame(
        {
            name: rng.choice(list(levels), n)
            for name, levels in {"g": "pqr", "h": "uv", "k": "ab"}.items()
        }
        | {"flag": rng.random(n) < 0.5, "code": rng.choice([2, 10], n)}
        | {name: rng.normal(size=n).round(6) for name in "xwy"}
    )
    if seed % 3 == 0:
        data = data[(data.g != rng.choice(list("pqr"))) | (data.h != rng.choice(list("uv")))]

    def side(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice(_NAMES, p=np.array([4, 4, 1, 2, 2, 1, 1, 1]) / 16)
        sign = rng.choice(["+", "+", ":", ":", "*", "/", "%in%", "^"])
        if sign == "^":
            return f"({' + '.join(rng.choice(_NAMES, 3, replace=False))})^2"
        left, right = side(depth - 1), side(depth - 1)
        return left if left == right else f"({left} {sign} {right})"

    return f"y ~ {side(2)}", data


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        formulas, frames = zip(*map(case, range(CASES)), strict=True)
        Path(folder, "formulas").write_text("\n".join(formulas) + "\n")
        for i, frame in enumerate(frames, 1):
            frame.to_csv(Path(folder, str(i)), index=False)
        Path(folder, "fit.R").write_text(_SCRIPT)
        lines = subprocess.check_output(["Rscript", f"{folder}/fit.R", folder], text=True)
    fits = [list(map(float, line.split())) for line in lines.splitlines()]
    PATH.write_text(json.dumps(list(zip(formulas, fits, strict=True))) + "\n")
