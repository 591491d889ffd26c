"""Speed and memory, as ratios to a peer in the same run: `make bench`, or `make bench ONLY=sieve`.

Times run from NumPy input to a prediction, after compilation unless the row says otherwise. A
figure is a median, with its quartiles.
"""
