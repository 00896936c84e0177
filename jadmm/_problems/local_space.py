"""A common x and each block's own uₖ, as one flat vector: x, and then the uₖ in turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._inputs.layout import Layout
from jadmm._inputs.node import Node, PyTree, thaw
from jadmm._linalg.arrow import Pattern, joined
from jadmm._problems.split_space import SplitSpace, prices_of
from jadmm._results import naming
from jadmm._results.state import Variables


class LocalSpace(Node):
    _static = ("count",)
    answer = "xs"

    def __init__(self, common: Layout, own: Layout | None, count: int) -> None:
        self.common, self.own, self.count = common, own, count  # `own` is None without `local`
        self.rows: list[SplitSpace] = []  # of each term

    def with_rows(self, images: list[Layout]) -> "LocalSpace":
        rows = [SplitSpace([image], (self.count,), None, image).raveled() for image in images]
        return self._replace(rows=rows if any(image.size for image in images) else [])

    @property
    def dtype(self) -> np.dtype:
        return self.common.dtype

    @property
    def width(self) -> int:
        """The size of one uₖ."""
        return 0 if self.own is None else self.own.size

    @property
    def size(self) -> int:
        return self.common.size + self.count * self.width

    @property
    def pattern(self) -> Pattern:
        return Pattern(self.common.size, ((self.count, self.width),))

    def split(self, v: Array) -> tuple[Array, Array]:
        x, (u,) = self.pattern.split(v)
        return x, u

    def pack(self, point: PyTree) -> Array:
        if self.own is None:
            return self.common.pack(point)
        return joined(self.common.pack(point[0]), [jax.vmap(self.own.pack)(point[1])])

    @property
    def visible(self) -> int:
        """The size of a block's copy of x."""
        return self.common.size

    def pair(self, v: Array) -> tuple[PyTree, Array]:
        """What `seen` takes, from a block's copy of x and its uₖ end to end."""
        return v[: self.visible], v[self.visible :]

    def copies(self, x: Array) -> Array:
        """Each block's, of the flat x."""
        return jnp.broadcast_to(x[..., None, :], (*x.shape[:-1], self.count, self.visible))

    def _seen_of_x(self, x: PyTree) -> PyTree:
        return self.common.frozen(x)

    def _example_of_x(self) -> PyTree:
        return self.common.example()

    def _variables(self, copies: Array) -> PyTree:
        return self.common.variables(copies)

    def seen(self, pair: tuple[PyTree, Array]) -> PyTree:
        """What the user's functions get of a block's flat x and u, frozen."""
        x = self._seen_of_x(pair[0])
        return x if self.own is None else (x, self.own.frozen(pair[1]))

    def example(self) -> PyTree:
        """Shaped like the result of `seen`, for one block."""
        x = self._example_of_x()
        return x if self.own is None else (x, self.own.example())

    def frozen(self, v: Array) -> PyTree:
        return self.answer_of(*self.split(v))

    def answer_of(self, x: Array, u: Array) -> PyTree:
        whole = self.common.frozen(x)
        return whole if self.own is None else (whole, self.own.frozen(u))

    def show(self, name: str, iterate: Variables) -> PyTree:
        if name != "xs":
            return self.common.unpack(iterate.x0) if name == "x0" else self._variables(iterate.y)
        x, u = self.split(iterate.xs)
        x = self.copies(x)
        if (copies := naming.documented(iterate).get("copies")) is not None:
            x = jnp.asarray(copies)[..., : self.visible]
        x = self._variables(x)
        return x if self.own is None else (x, thaw(self.own.frozen(u)))

    def prices(self, iterate: Variables) -> list[PyTree]:
        return prices_of(self.rows, None, iterate)
