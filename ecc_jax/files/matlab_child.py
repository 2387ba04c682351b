"""A script that rewrites one variable of the .mat on standard input as .npy or sparse .npz.

SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
"""

import io
import sys

import numpy as np
import scipy.io
import scipy.sparse


def main(name: str) -> None:
    """Writes the variable to standard output."""
    value = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=[name])[name]
    converted = io.BytesIO()
    if scipy.sparse.issparse(value):
        scipy.sparse.save_npz(converted, value, compressed=False)
    else:
        np.save(converted, value, allow_pickle=False)
    sys.stdout.buffer.write(converted.getbuffer())


if __name__ == "__main__":
    main(sys.argv[1])
