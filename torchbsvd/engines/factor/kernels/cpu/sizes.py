"""The sizes that the kernels and their launchers share."""

from torchbsvd.engines.factor.kernels.interface import TILE_SIDE

SIDE = TILE_SIDE
# The rows of a tile whose etas stay in the first cache.
STRIP = 32
# Of a row of a strip. With a power of two, a column would fall on few lines of the cache.
STRIDE = SIDE + 16
# Listed cells are taken so many at a time.
BLOCK = 128
# The partners of a listed cell are asked for so many cells before they are needed.
AHEAD = 32
# The nodes of one task, in a pass over the nodes.
RUN = 512
# The nodes whose values a Gram matrix holds in the first cache.
GRAM_RUN = 128
