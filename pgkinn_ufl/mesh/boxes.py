"""A tree of bounding boxes, searched for many points at once."""

from collections.abc import Iterator

import numpy as np

_MOST_PAIRS = 2**16  # held at once on each level


class BoxTree:
    """A complete binary tree over boxes (n, dim). Its cost does not depend on their grading."""

    def __init__(self, low: np.ndarray, high: np.ndarray, order: np.ndarray) -> None:
        """`order` lists the boxes so that neighbours in space are near in the list."""
        size = 1 << (len(order) - 1).bit_length()
        # Spread over the leaves, so that each node halves its boxes as a balanced k-d tree does.
        first, count = np.zeros(1, dtype=np.int64), np.array([len(order)])
        while len(first) < size:
            half = count // 2
            first = np.column_stack([first, first + half]).ravel()
            count = np.column_stack([half, count - half]).ravel()
        self._leaves = order.take(first, mode="clip")
        low = np.where(count > 0, low[self._leaves].T, np.inf)  # (dim, leaves)
        high = np.where(count > 0, high[self._leaves].T, -np.inf)
        self._levels = [(np.ascontiguousarray(low), np.ascontiguousarray(high))]
        while low.shape[1] > 1:
            low = np.minimum(low[:, ::2], low[:, 1::2], order="C")
            high = np.maximum(high[:, ::2], high[:, 1::2], order="C")
            self._levels.insert(0, (low, high))

    def hits(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All pairs of a point's row and a box that holds it, in batches of bounded size."""
        axes = np.ascontiguousarray(points.T)
        pending = [(0, np.arange(len(points)), np.zeros(len(points), dtype=np.int64))]
        while pending:
            depth, rows, nodes = pending.pop()
            if len(rows) > _MOST_PAIRS:
                half = len(rows) // 2
                pending += [(depth, rows[:half], nodes[:half]), (depth, rows[half:], nodes[half:])]
                continue
            inside = np.ones(len(rows), dtype=bool)
            for axis, low, high in zip(axes, *self._levels[depth], strict=True):
                x = axis[rows]
                inside &= (low[nodes] <= x) & (x <= high[nodes])
            rows, nodes = rows[inside], nodes[inside]
            if len(rows) and depth + 1 == len(self._levels):
                yield rows, self._leaves[nodes]
            elif len(rows):
                children = (2 * nodes).repeat(2)
                children[1::2] += 1
                pending.append((depth + 1, rows.repeat(2), children))
