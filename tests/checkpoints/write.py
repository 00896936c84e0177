"""Store a sample of every case, as the jadmm that is imported writes it.

    python tests/checkpoints/write.py tests/checkpoints/release-N.tar.xz

Run it once for each release. `format-1` was written by commit 7c24ae9, `format-2` by 497f445, and
`release-0.2.0` by f842482. Beside each checkpoint, `<case>.npz`
holds what the state showed when saved and, for the paper's solvers, later.
"""

import sys
import tarfile
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

from cases import CASES, LATER, PAPER, SAVED_AT, timing, variables  # noqa: E402

import jadmm  # noqa: E402


def write(name, folder):
    case = CASES[name]
    state = case.advance(case.init(), SAVED_AT)
    jadmm.save(folder / name, state)
    expected = {f"saved {k}": a for k, a in variables(state).items()}
    expected |= {f"timing {k}": a for k, a in enumerate(timing(state))}
    if name in PAPER:
        expected |= {f"later {k}": a for k, a in variables(case.advance(state, LATER)).items()}
    assert all(np.isfinite(a).all() for a in expected.values() if a.dtype.kind in "fc"), name
    np.savez(folder / f"{name}.npz", **expected)


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in CASES:
            print(name, flush=True)
            write(name, Path(folder))
        for receipt in Path(folder).rglob("commit_success.txt"):
            receipt.write_text("")  # Orbax only notes the absolute path here
        with tarfile.open(sys.argv[1], "x:xz") as archive:
            for path in sorted(Path(folder).iterdir()):
                archive.add(path, path.name, filter=anonymous)
