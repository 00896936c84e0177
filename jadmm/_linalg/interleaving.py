"""Several vectors as one, in which each block's entries of all of them lie together.

A vector that is spread over devices by blocks then stays where it is when it is taken apart or put
together. End to end, each part would lie on other devices than its blocks.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._linalg.arrow import Pattern, joined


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

    def split(self, v: Array) -> list[Array]:
        """Along the last axis."""
        if len(self.parts) == 1:
            return [v]
        common, groups = self.pattern.split(v)
        spread = [part for part in self.parts if part.groups]
        cuts = (_cut(group, [p.groups[g][1] for p in spread]) for g, group in enumerate(groups))
        own = zip(*cuts, strict=True)
        pairs = zip(self.parts, _cut(common, [part.common for part in self.parts]), strict=True)
        return [joined(common, next(own)) if part.groups else common for part, common in pairs]

    def join(self, vectors: Sequence[Array]) -> Array:
        if len(self.parts) == 1:
            return vectors[0]
        commons, own = zip(*map(Pattern.split, self.parts, vectors), strict=True)
        groups = list(
            map(functools.partial(jnp.concatenate, axis=1), zip(*filter(len, own), strict=True))
        )
        return joined(jnp.concatenate(commons), groups) if groups else jnp.concatenate(commons)


def _cut(v: Array, sizes: Sequence[int]) -> list[Array]:
    ends = itertools.accumulate(sizes)
    return [v[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]
