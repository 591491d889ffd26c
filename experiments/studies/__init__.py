"""One module for each experiment, with its `Config` and its `run`."""
