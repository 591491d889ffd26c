"""Fit the partial linear model to the wage data: `make demo`."""

from pathlib import Path

import kmpjax as kmp
from experiments.data import wages


def main() -> None:
    post = kmp.fit(*wages())
    print(post.summary())
    ax = post.plot()
    ax.set_title("Log wage against years of experience")
    path = Path("output/demo.png")
    path.parent.mkdir(exist_ok=True)
    ax.figure.savefig(path, dpi=130)
    print(f"\nThe figure of eta is in {path}")


if __name__ == "__main__":
    main()
