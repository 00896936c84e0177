"""Hashes of a step's record and arrays, by which a changed byte is noticed.

Steps written before version 0.3.0 have none, and are taken as they are.
"""

import hashlib
import json

import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jadmm._driver.checkpoint.storage import About, Damaged, plain


def signed(about: About, arrays: dict[str, Array]) -> About:
    about = about | {"digests": {name: _of_array(array) for name, array in arrays.items()}}
    return about | {"digest": _of_record(about)}


def require_whole_record(about: About) -> None:
    rest = {key: value for key, value in about.items() if key != "digest"}
    if about.keys() & {"digest", "digests"} and about.get("digest") != _of_record(rest):
        raise Damaged("the record has changed since it was written")


def require_whole_arrays(about: About, arrays: dict[str, Array]) -> None:
    for name, digest in about.get("digests", {}).items():
        if name in arrays and _of_array(arrays[name]) != digest:
            raise Damaged(f"the array {name} has changed since it was written")


def _of_record(about: About) -> str:
    return hashlib.sha256(json.dumps(about, sort_keys=True).encode()).hexdigest()


def _of_array(array: Array) -> str:
    array = plain(array)
    if isinstance(array, Array) and not array.is_fully_addressable:
        array = multihost_utils.process_allgather(array, tiled=True)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()
