"""Patches of a t, F or χ² field on a grid: the cap estimator, on the copies of a small torus."""

from typing import cast

import numpy as np

from gaussex.core.arrange import point_tiles
from gaussex.core.block import Block, Stream
from gaussex.core.caps import CHI_SQUARED, Neighbours
from gaussex.core.lanes import WIDTH
from gaussex.estimators.sliding_patches import SlidingPatches
from gaussex.estimators.tilter import TILTS, Tilter, by_draw
from gaussex.estimators.unseen import (
    SECOND_POINT,
    RareEvent,
    Unseen,
)
from gaussex.inputs.types import Array
from gaussex.patches.plan import Target
from gaussex.patches.stencil import CENTRE_LANE, Footprint, LimitTable
from gaussex.patches.torus import Torus

_MOST_PICKS = 256  # on one data set, whose own variance rules beyond that


class CapPatches(SlidingPatches):
    """A tile is one draw of all the copies, with a pick at each of many centres."""

    source: Torus

    def __init__(
        self,
        size: float,
        target: Target,
        torus: Torus,
        footprint: Footprint,
        table: LimitTable,
        tilter: Tilter,
    ) -> None:
        """The table holds the tilter's edges."""
        super().__init__(target, tilter.dtype, 1, size, torus, footprint, table)
        self.tilter = tilter
        self.bias_bound = tilter.bias_bound
        self.log_largest = float(target.marginals.log_tails.max())
        self.signs = target.marginals.signs
        depth = np.where(
            footprint.distance > target.outer, np.inf, footprint.distance > target.inner
        )
        used = np.isfinite(depth).any(axis=1)
        rows = np.column_stack([torus.offsets(footprint.groups), footprint.starts @ table.strides])
        self.neighbours = Neighbours(
            torus.lookup,
            rows[used],
            *(part[used].astype(self.dtype).ravel() for part in (depth, footprint.r)),
        )
        self.centres = np.unique(torus.centres)
        self.centres = self.centres[:: -(-len(self.centres) // _MOST_PICKS)]
        self.tilts, copies = len(self.centres) * TILTS, tilter.law.dimension
        picks = len(self.centres) * tilter.pick_cost(used.sum() * WIDTH)
        self.cost = (torus.cost * (copies + 1) / 2 + picks) / WIDTH
        self.footprint = 3 * copies * torus.amplitudes.size // WIDTH + len(self.centres) * (
            copies * tilter.law.axes + 20
        )

    def _data(self, block: Block) -> tuple[Array, Array]:
        key = (id(self.source), self.dtype)
        sets = block.n // WIDTH
        copies = self.tilter.law.dimension
        if key not in block.shared:
            pairs = self.source.fields_of(block, self.dtype, sets * (-(-copies // 2)), Stream.DRAW)
            fields = np.moveaxis(pairs.reshape(len(pairs), -1, 2), 2, 1).reshape(
                sets, -1, self.source.amplitudes.size
            )
            block.shared[key] = self.tilter.prepared(point_tiles(fields[:, :copies], self.dtype))
        return cast(tuple[Array, Array], block.shared[key])

    def weights(self, block: Block) -> Array:
        sets, each = block.n // WIDTH, len(self.centres)
        jitter = block.uniforms(Stream.TILT, -(-each // WIDTH)).reshape(sets, -1)[:, :each]
        sides, cells, chances, tails = self.table.pick(((np.arange(each) + jitter) / each).ravel())
        centres = np.tile(self.centres, sets)
        points = self.neighbours.lookup[centres] * WIDTH + CENTRE_LANE
        where = np.column_stack(
            [
                np.arange(len(centres)) // each,
                points,
                centres,
                self.table.places(cells),
                0 * centres,
            ]
        )
        tilts = self.tilter.tilts(block, where, np.log(tails) + self.log_largest, self.signs[sides])
        counts = self.tilter.counts(self._data(block), self.neighbours, self.table.limits, tilts)
        weights = (tails / chances)[:, None] / np.maximum(counts[:, :2].swapaxes(0, 1), 1)
        return by_draw(weights, sets)[:, None]

    def unseen(self, log_w: float) -> list[Unseen]:
        events: list[Unseen] = [RareEvent(len(self.centres) / WIDTH, SECOND_POINT)]
        if self.tilter.law.kind == CHI_SQUARED:  # its tilts leave the far points as they are
            events.append(self._second_cluster(1, min(self.described.rank / self.source.cells, 1)))
        return events
