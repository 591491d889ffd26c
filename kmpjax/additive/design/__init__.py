"""A predictor's design matrix, on the host and on a device."""
