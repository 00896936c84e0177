"""Expensive findings, such as optima and best penalties, kept on disk. Never timings."""

import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).parents[1] / "results" / "cache"


def remembered(label: str, data: Iterable, find: Callable[[], Any]) -> Any:
    """`find()`, which returns JSON, computed once for this label and these arrays."""
    digest = hashlib.sha256()
    for array in data:
        # In single precision, since the last bits of a product depend on the BLAS and its threads.
        digest.update(repr(np.shape(array)).encode() + np.asarray(array, np.float32).tobytes())
    file = FOLDER / f"{label}-{digest.hexdigest()[:16]}.json"
    if not file.exists():
        found = json.dumps(find())
        FOLDER.mkdir(parents=True, exist_ok=True)
        file.write_text(found)
    return json.loads(file.read_text())
