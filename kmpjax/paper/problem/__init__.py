"""One data set with its options: the candidates for K, draws and curves."""
