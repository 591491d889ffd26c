"""What is done to the draws after sampling: shapes, and the correction of a quantile."""
