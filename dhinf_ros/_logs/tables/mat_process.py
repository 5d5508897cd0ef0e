"""A script: a .mat file on standard input, and its variables, pickled, on standard output.

It runs as a process of its own, because scipy's reader can crash on a damaged file.
"""

import pickle
import sys

if __name__ == "__main__":
    from scipy.io import loadmat

    pickle.dump(loadmat(sys.stdin.buffer, simplify_cells=True), sys.stdout.buffer)
