"""What the paper's estimators return."""
