"""The paper's estimators: `fit`, the conjugate model, the sieve and variable selection."""
