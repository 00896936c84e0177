"""What one call asks of a GPU, read from JAX's profiler."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def profile(run: Callable[[], Any]) -> "jax.profiler.ProfileData":
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(run())
        (file,) = Path(folder).rglob("*.xplane.pb")
        return jax.profiler.ProfileData.from_file(str(file))


def launches(trace: "jax.profiler.ProfileData") -> dict[str, int]:
    """The kernels, and the copies to the host. Neither is given if no GPU was traced."""
    names = [
        event.name.lower()
        for plane in trace.planes
        if plane.name.startswith("/device:GPU")
        for line in plane.lines
        if line.name.startswith("Stream")  # the other lines regroup the same events
        for event in line.events
    ]
    if not names:
        return {}
    transfers = [name for name in names if name.startswith(("memcpy", "memset"))]
    to_host = sum("d2h" in name or "dtoh" in name for name in transfers)
    return {"kernels": len(names) - len(transfers), "copies": to_host}
