"""One data set with its options, the candidates for K, and the draws and curves of a fit."""
