"""Several vectors as one, in which each block's entries of all of them lie together.

A vector that is spread over devices by blocks then stays where it is when it is taken apart or put
together. End to end, each part would lie on other devices than its blocks.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jadmm._linalg.arrow import Pattern, joined
from jadmm._linalg.vectors import pieces


class Interleaving(NamedTuple):
    """The common entries of all parts come first. Parts with no blocks thus lie end to end."""

    parts: Sequence[Pattern]

    @property
    def pattern(self) -> Pattern:
        """That of the whole."""
        spread = [part for part in self.parts if part.groups]
        groups = zip(*(part.groups for part in spread), strict=True)
        return Pattern(
            sum(part.common for part in self.parts),
            tuple((group[0][0], sum(size for _, size in group)) for group in groups),
            sharding=spread[0].sharding if spread else None,
        )

    @property
    def is_end_to_end(self) -> bool:
        return len(self.parts) == 1 or not any(part.groups for part in self.parts)

    def split(self, v: Array) -> list[Array]:
        """Along the last axis."""
        if self.is_end_to_end:
            return list(pieces(v, [part.size for part in self.parts]))
        common, groups = self.pattern.split(v)
        spread = [part for part in self.parts if part.groups]
        cuts = (pieces(group, [p.groups[g][1] for p in spread]) for g, group in enumerate(groups))
        own = zip(*cuts, strict=True)
        pairs = zip(self.parts, pieces(common, [part.common for part in self.parts]), strict=True)
        return [joined(common, next(own)) if part.groups else common for part, common in pairs]

    def filled(self, flags: Sequence[bool]) -> Array:
        """The `join` of parts that each hold one value throughout, in fewer equations."""
        pairs = list(zip(self.parts, flags, strict=True))
        commons = [jnp.full(part.common, flag) for part, flag in pairs if part.common]
        common = jnp.concatenate(commons or [np.zeros(0, bool)])
        own = [(part, flag) for part, flag in pairs if part.groups]
        groups = [
            jnp.broadcast_to(np.concatenate([np.full(p.groups[g][1], f) for p, f in own]), shape)
            for g, shape in enumerate(self.pattern.groups)
        ]
        return joined(common, groups) if groups else common

    def join(self, vectors: Sequence[Array]) -> Array:
        if self.is_end_to_end:
            return vectors[0] if len(vectors) == 1 else lax.concatenate(vectors, 0)
        commons, own = zip(*map(Pattern.split, self.parts, vectors), strict=True)
        groups = list(
            map(functools.partial(jnp.concatenate, axis=1), zip(*filter(len, own), strict=True))
        )
        filled = [common for common in commons if common.size] or commons[:1]
        common = filled[0] if len(filled) == 1 else jnp.concatenate(filled)
        return joined(common, groups) if groups else common
