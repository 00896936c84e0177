"""What a factorisation can use of a sparse matrix: its entries, and the band of its rows."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jadmm._inputs.arguments import is_sparse
from jadmm._inputs.node import PyTree
from jadmm._inputs.sparse import known_pattern
from jadmm._linalg.banded import Band
from jadmm._linalg.sparse_gram import Entries

# A sparse product costs about this many dense multiply-adds per entry, and at least the second.
_SPARSE, _TINY = 8, 2**14


def entries_of(matrix: object, dtype: np.dtype) -> Entries | None:
    """None unless it is sparse, and is the quicker for that."""
    if not is_sparse(matrix):
        return None
    flat = matrix.update_layout(n_batch=0, n_dense=0)
    if math.prod(flat.shape) <= max(_SPARSE * flat.nse, _TINY):
        return None
    inside = jnp.all(flat.indices < np.array(flat.shape, np.int32), axis=1)  # and not padding
    rows, columns = flat.indices.T.astype(jnp.int32)
    return Entries(rows, columns, jnp.where(inside, flat.data, 0).astype(dtype))


def band_of(maps: Sequence[PyTree]) -> Band | None:
    """That of their rows, end to end, if all are sparse matrices whose patterns are known."""
    patterns = list(map(known_pattern, maps))
    known = [pattern for pattern in patterns if pattern is not None]
    if len(known) < len(maps) or len({C.shape[1:] for C in maps}) != 1:
        return None
    firsts = np.cumsum([0] + [C.shape[0] for C in maps])
    shape = int(firsts[-1]), maps[0].shape[1]
    if math.prod(shape) <= _TINY:
        return None
    rows, columns = np.concatenate(
        [p + [first, 0] for p, first in zip(known, firsts, strict=False)]
    ).T
    return Band.of(rows, columns, shape)
