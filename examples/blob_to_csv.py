"""Convert data.mat, of a person who tracks a blob with the mouse, to the log that experiment=blob_tracking reads.

The data are those of Bonnen, Burge, Yates, Pillow and Cormack, "Continuous psychophysics: target-tracking to measure
visual sensitivity", Journal of Vision, 2015. They are not part of torchinv. Get data.mat from
https://github.com/kbonnen/BonnenEtAl2015_KalmanFilterCode (commit 8e4accf).

The log has the columns trial, blob_width, step, target and response. Nothing is shifted, cut or centred.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

ARRAYS = ("sigma", "target", "response")


def as_log(sigma: np.ndarray, target: np.ndarray, response: np.ndarray) -> pd.DataFrame:
    """From one blob width per trial, and two arrays of shape (trials, frames)."""
    trial, step = np.indices(target.shape).reshape(2, -1)
    keys = {"trial": trial + 1, "blob_width": sigma.ravel()[trial], "step": step + 1}
    return pd.DataFrame(keys | {"target": target.ravel(), "response": response.ravel()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mat", type=Path, help="the file data.mat")
    parser.add_argument("output", type=Path, help="the CSV file to write")
    paths = parser.parse_args()
    if paths.output.exists():
        parser.error(f"{paths.output} exists. Choose another name.")
    try:
        with paths.mat.open("rb") as file:
            arrays = loadmat(file)
    except (OSError, ValueError, IndexError, NotImplementedError, MatReadError) as error:
        parser.error(f"Cannot read {paths.mat}: {error}")
    if missing := [name for name in ARRAYS if name not in arrays]:
        parser.error(f"{paths.mat} has no array {missing[0]}.")
    sigma, target, response = (arrays[name] for name in ARRAYS)
    if any(array.dtype.kind not in "iuf" for array in (sigma, target, response)):
        parser.error("sigma, target and response must hold numbers.")
    if target.ndim != 2 or target.shape != response.shape or sigma.size != len(target):
        parser.error("target and response must have one shape, with a row for each entry of sigma.")
    log = as_log(sigma, target, response)
    try:
        log.to_csv(paths.output, index=False)
    except OSError as error:
        parser.error(f"Cannot write {paths.output}: {error}")
    print(f"Wrote {len(log)} rows of {len(target)} trials to {paths.output}")


if __name__ == "__main__":
    main()
