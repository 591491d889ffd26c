"""Run one experiment: `python -m experiments configs/NAME.toml [--quick]`."""

import argparse
import sys
from pathlib import Path

from experiments import config
from experiments.report import Report


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Run one experiment.")
    parser.add_argument("config", type=Path, help="a TOML file, such as configs/regression.toml")
    parser.add_argument("--quick", action="store_true", help="use the sizes in its [quick] table")
    parser.add_argument("--check", action="store_true", help="print the settings, and run nothing")
    parser.add_argument("--output", type=Path, help="the folder for results (default: output/NAME)")
    options = parser.parse_args(arguments)
    try:
        module, settings = config.load(options.config, options.quick)
    except config.ConfigError as error:
        sys.exit(str(error))
    print(settings)
    if not options.check:
        folder = options.output or Path("output", options.config.stem + "-quick" * options.quick)
        module.run(settings, Report(folder))
        print(f"\nTables and figures are in {folder}")


if __name__ == "__main__":
    main()
