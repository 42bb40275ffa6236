"""Between the state, which holds each slot's nodes in a row, and the tables of the sums."""

from torchbsvd.engines.factor.kernels.cpu.sizes import RUN
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, inlined
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    lanes_of,
    load,
    load_some,
    prefetch,
    splat,
    store,
    store_some,
    transpose,
)


@inlined
def run_of(given: Given, task: int) -> tuple[int, int, int]:
    """The chain of a task, its first node, and the end of its nodes."""
    chain, run = divmod(task, given.each)
    return chain, run * RUN, min(given.nodes, (run + 1) * RUN)


@inlined
def pack(given: Given, task: int, scratch: Pointer) -> None:
    chain, start, end = run_of(given, task)
    lanes = lanes_of(scratch)
    width = given.width
    source = given.source.data + chain * given.source.strides[0]
    table = given.table + chain * given.nodes * width
    turned = scratch + lanes * lanes
    for slot in range(0, width, lanes):
        slots = min(lanes, given.slots - slot)
        weights = load_some(given.weights + (chain * given.slots + slot), slots)
        for k in range(lanes):
            store(scratch + k * lanes, splat(scratch))
        for node in range(start, end, lanes):
            for k in range(slots):
                line = source + ((slot + k) * given.source.strides[1] + node)
                prefetch(line + 8 * lanes)
                store(scratch + k * lanes, load_some(line, end - node))
            transpose(turned, lanes, scratch, lanes)
            for k in range(min(lanes, end - node)):
                prefetch(table + ((node + k + 2 * lanes) * width + slot))
                store(table + ((node + k) * width + slot), load(turned + k * lanes) * weights)


@inlined
def unpack(given: Given, task: int, scratch: Pointer) -> None:
    chain, start, end = run_of(given, task)
    lanes = lanes_of(scratch)
    width = given.width
    out = given.out.data + chain * given.out.strides[0]
    turned = scratch + lanes * lanes
    one, other = given.parts
    for node in range(start, end):
        margin = one.margins[chain * one.length + node]
        if given.part_count == 2:
            margin += other.margins[chain * other.length + node]
        out[node] = margin
    for slot in range(0, given.slots, lanes):
        slots = min(lanes, given.slots - slot)
        weights = load_some(one.weights + (chain * given.slots + slot), slots)
        other_weights = load_some(other.weights + (chain * given.slots + slot), slots)
        for node in range(start, end, lanes):
            for k in range(min(lanes, end - node)):
                prefetch(
                    one.products + ((chain * one.length + node + k + 2 * lanes) * width + slot)
                )
                row = (
                    load(one.products + ((chain * one.length + node + k) * width + slot)) * weights
                )
                if given.part_count == 2:
                    place = (chain * other.length + node + k) * width + slot
                    prefetch(other.products + (place + 2 * lanes * width))
                    row += load(other.products + place) * other_weights
                store(scratch + k * lanes, row)
            transpose(turned, lanes, scratch, lanes)
            for k in range(slots):
                line = out + ((1 + slot + k) * given.out.strides[1] + node)
                prefetch(line + 4 * lanes)
                store_some(line, end - node, load(turned + k * lanes))


@inlined
def clear(given: Given, task: int, scratch: Pointer) -> None:
    end = min(given.count, (task + 1) * given.length)
    for place in range(task * given.length, end, lanes_of(given.values)):
        store_some(given.values + place, end - place, splat(given.values))


@inlined
def merge(given: Given, task: int, scratch: Pointer) -> None:
    """Add the spare rows of the totals to the nodes that they stood in for."""
    width = given.width
    first = task * given.length
    for k in range(given.spare):
        if given.owners[k] >= 0:
            owner = first + given.owners[k]
            spare = first + given.nodes + k
            given.margins[owner] += given.margins[spare]
            for slot in range(0, width, lanes_of(given.products)):
                row = load(given.products + (spare * width + slot))
                add_to(given.products + (owner * width + slot), row)
