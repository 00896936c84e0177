"""NIST's nonlinear regressions: `python -m benchmarks.nist FOLDER`.

It prints the correct digits of jadmm's defaults and of SciPy's `least_squares` at its tightest
tolerances, from both starts. It fails unless jadmm converges to six digits from every second start.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import least_squares

import jadmm
from benchmarks.problems.nist import Dataset

_DIGITS = 6


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nist", description=__doc__)
    parser.add_argument("folder", type=Path, help="of NIST's .dat files")
    files = sorted(parser.parse_args().folder.glob("*.dat"))
    if not files:
        parser.error("the folder has no .dat files")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), np.finfo(float).eps) | {"max_nfev": 10_000}
    print("| Data set | Start | Status | Iterations | Digits | SciPy's |\n" + "|---" * 6 + "|")
    missed = []
    for data in map(Dataset.read, files):
        problem = jadmm.Composite(None, [(data.residuals, jadmm.prox.SquaredL2(1.0))])
        residuals, jacobian = jax.jit(data.residuals), jax.jit(jax.jacfwd(data.residuals))
        for number, start in enumerate(data.starts, 1):
            found = jadmm.solve(problem, start)
            peer = least_squares(residuals, start, jacobian, x_scale="jac", **tight)
            digits = f"{data.digits(found.x):.1f} | {data.digits(peer.x):.1f}"
            cells = data.name, number, found.status.name, found.iterations, digits
            print("|", " | ".join(map(str, cells)), "|", flush=True)
        if not (found.converged and data.digits(found.x) >= _DIGITS):
            missed.append(data.name)
    sys.exit(f"Missed: {', '.join(missed)}" if missed else None)
