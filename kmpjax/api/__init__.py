"""The public functions for one data set."""
