"""A user's script, which fits pickled pairs of columns and arguments, and prints their summaries.

It imports nothing but kmpjax, so that its process's time is that of a first use.
"""

import pickle
import sys
from pathlib import Path

import kmpjax as kmp

if __name__ == "__main__":
    for data, arguments in pickle.loads(Path(sys.argv[1]).read_bytes()):
        print(kmp.gam(data=data, **arguments).summary())
