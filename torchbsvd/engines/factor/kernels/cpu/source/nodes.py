"""Passes over the nodes [B, terms, N], which `reference.py` defines. A task has a run of them."""

import itertools
from typing import Any

from torchbsvd.engines.factor.kernels.cpu.sizes import GRAM_RUN, RUN
from torchbsvd.engines.factor.kernels.cpu.source.random import normals
from torchbsvd.engines.factor.kernels.cpu.source.tracing import Given, Pointer, inlined, traced
from torchbsvd.engines.factor.kernels.cpu.source.values import Value
from torchbsvd.engines.factor.kernels.cpu.source.vectors import (
    add_to,
    as_doubles,
    at_least,
    exp,
    filled,
    lanes_of,
    load,
    load_as_double,
    load_some,
    prefetch,
    read,
    splat,
    sqrt,
    store,
    store_some,
    total,
    write,
)


@inlined
def _run_in_a_side(given: Given, task: int) -> tuple[int, int, int, int]:
    """The chain, the side, the first node and the count. No run holds nodes of two sides."""
    chain, run = divmod(task, given.each)
    side = int(run >= given.runs_of_rows)
    start = given.ends[0] + (run - given.runs_of_rows) * RUN if side else run * RUN
    return chain, side, start, min(RUN, given.ends[side] - start)


@traced
def _add_products(sums: Value, stride: Value, rows: Value, others: Value) -> None:
    """Of two rows of a run with four others, lane by lane."""
    lanes = filled(rows).lanes
    found = dict.fromkeys(itertools.product(range(2), range(4)), 0)
    for k in range(0, GRAM_RUN, lanes):
        for row, other in found:
            product = read(rows + (row * GRAM_RUN + k)) * read(others + (other * GRAM_RUN + k))
            found[row, other] += product
    for (row, other), vector in found.items():
        place = sums + (row * stride + other) * lanes
        write(place, read(place) + vector)


@inlined
def gram(given: Given, task: int, scratch: Pointer) -> None:
    """In float64, over the task's share of the nodes."""
    chain, run = divmod(task, given.each)
    terms = given.terms
    padded = terms + 3
    rows = as_doubles(scratch)
    lanes = lanes_of(rows)
    sums = rows + padded * GRAM_RUN
    end = min(given.nodes, (run + 1) * given.length)
    for k in range(0, padded * (GRAM_RUN + padded * lanes), lanes):
        store(rows + k, splat(rows))
    for start in range(run * given.length, end, GRAM_RUN):
        for term in range(terms):
            source = given.upper if term < given.upper_terms else given.lower
            row = term if term < given.upper_terms else term - given.upper_terms
            line = source.data + (chain * source.strides[0] + row * source.strides[1] + start)
            for k in range(0, GRAM_RUN, lanes):
                prefetch(line + (GRAM_RUN + k))
                store(rows + (term * GRAM_RUN + k), load_as_double(line + k, end - start - k))
        for term in range(0, terms, 2):
            for other in range(0, min(term + 2, terms), 4):
                corner = sums + (term * padded + other) * lanes
                _add_products(corner, padded, rows + term * GRAM_RUN, rows + other * GRAM_RUN)
    out = given.out + task * terms * terms
    for term in range(terms):
        for other in range(term + 1):
            found = total(load(sums + (term * padded + other) * lanes))
            out[term * terms + other] = out[other * terms + term] = found


@inlined
def scales(given: Given, task: int, scratch: Pointer) -> None:
    chain, side, start, count = _run_in_a_side(given, task)
    for term in range(given.terms):
        row = chain * given.terms + term
        information = given.information + ((2 * chain + (term > 0)) * given.ends[1] + start)
        variance = given.variances[row]
        prior = given.prior[row * given.sides + side]
        free = given.free[row * given.sides + side]
        out = given.out + (row * given.ends[1] + start)
        for k in range(0, count, lanes_of(out)):
            mass = load_some(information + k, count - k) * variance + prior
            store_some(out + k, count - k, free / sqrt(mass))


@inlined
def moments(given: Given, task: int, scratch: Pointer) -> None:
    """The first three sums of `kick_and_drift`."""
    chain, side, start, count = _run_in_a_side(given, task)
    for term in range(given.terms):
        line = given.position + ((chain * given.terms + term) * given.ends[1] + start)
        squares = other_squares = products = splat(line)
        for k in range(0, count, lanes_of(line)):
            position = load_some(line + k, count - k)
            squares += position * position
            if given.two_roles:
                other = load_some(line + (given.ends[0] + k), count - k)
                other_squares += other * other
                products += position * other
        sums = given.sums + 5 * (task * given.terms + term)
        sums[side] = total(squares)
        sums[1 - side] = total(other_squares)
        sums[2] = total(products)


@inlined
def _fly_alone(given: Given, chain: int, side: int, start: int, count: int, sums: Pointer) -> None:
    kick = given.kick
    drift = given.drift
    for term in range(given.terms):
        row = chain * given.terms + term
        own = given.own[row * given.sides + side]
        first = row * given.ends[1] + start
        squares = along = splat(given.own)
        for k in range(0, count, lanes_of(given.own)):
            rest = count - k
            for stream in (given.gradient, given.position, given.scale, given.momentum):
                prefetch(stream + (first + given.ends[1] + k))
            position = load_some(given.position + (first + k), rest)
            gradient = load_some(given.gradient + (first + k), rest) - position * own
            scale = load_some(given.scale + (first + k), rest)
            squares += position * position
            along += position * gradient
            momentum = load_some(given.momentum + (first + k), rest) + scale * gradient * kick
            store_some(given.momentum + (first + k), rest, momentum)
            store_some(given.position + (first + k), rest, position + scale * momentum * drift)
        sums[5 * term + side] = total(squares)
        sums[5 * term + 3 + side] = total(along)


@inlined
def _fly_with_two_roles(given: Given, chain: int, start: int, count: int, sums: Pointer) -> None:
    kick = given.kick
    drift = given.drift
    nodes = given.ends[0]
    for term in range(given.terms):
        row = chain * given.terms + term
        across = given.across[row]
        squares = other_squares = products = along = other_along = splat(given.own)
        for k in range(0, count, lanes_of(given.own)):
            rest = count - k
            here = 2 * row * nodes + start + k
            there = here + nodes
            position = load_some(given.position + here, rest)
            other = load_some(given.position + there, rest)
            gradient = load_some(given.gradient + here, rest) - other * across
            gradient -= position * given.own[2 * row]
            other_gradient = load_some(given.gradient + there, rest) - position * across
            other_gradient -= other * given.own[2 * row + 1]
            squares += position * position
            other_squares += other * other
            products += position * other
            along += position * gradient
            other_along += other * other_gradient

            scale = load_some(given.scale + here, rest)
            other_scale = load_some(given.scale + there, rest)
            link = load_some(given.link + (row * nodes + start + k), rest)
            momentum = load_some(given.momentum + here, rest)
            momentum += (scale * gradient + link * other_gradient) * kick
            other_momentum = load_some(given.momentum + there, rest)
            other_momentum += other_scale * other_gradient * kick
            store_some(given.momentum + here, rest, momentum)
            store_some(given.momentum + there, rest, other_momentum)
            store_some(given.position + here, rest, position + scale * momentum * drift)
            other += (other_scale * other_momentum + link * momentum) * drift
            store_some(given.position + there, rest, other)
        for k, each in enumerate((squares, other_squares, products, along, other_along)):
            sums[5 * term + k] = total(each)


@inlined
def kick_and_drift(given: Given, task: int, scratch: Pointer) -> None:
    """A term has five sums: the squares by side, the product, and `along` by side."""
    chain, side, start, count = _run_in_a_side(given, task)
    sums = given.sums + task * given.terms * 5
    if given.two_roles:
        _fly_with_two_roles(given, chain, start, count, sums)
    else:
        _fly_alone(given, chain, side, start, count, sums)


@inlined
def _find_forces(given: Given, chain: int, side: int, start: int, count: int, room: Any) -> None:
    """In units of the mass, in the place of the gradient. Their squares are added up by node."""
    for k in range(0, count, lanes_of(room)):
        store(room + k, splat(room))
    for term in range(given.terms):
        row = chain * given.terms + term
        own = given.own[row * given.sides + side]
        first = row * given.ends[1] + start
        other = first - given.ends[0] if side else first + given.ends[0]
        for k in range(0, count, lanes_of(room)):
            rest = count - k
            for stream in (given.gradient, given.position, given.scale, given.velocity):
                prefetch(stream + (first + given.ends[1] + k))
            force = load_some(given.gradient + (first + k), rest)
            force -= load_some(given.position + (first + k), rest) * own
            if given.two_roles:
                force -= load_some(given.position + (other + k), rest) * given.across[row]
            force *= load_some(given.scale + (first + k), rest)
            store_some(given.gradient + (first + k), rest, force)
            add_to(room + k, force * force)


@inlined
def _move(given: Given, chain: int, start: int, count: int, room: Pointer) -> None:
    """`room` comes with the summed squares of the forces."""
    dynamics = given.dynamics
    lanes = lanes_of(room)
    steps = room
    sums = room + RUN
    squared_force = given.squared_force + (chain * given.ends[1] + start)
    for k in range(0, count, lanes):
        mean = load_some(squared_force + k, count - k)
        mean += (load(room + k) / given.terms - mean) * dynamics.forgetting
        store_some(squared_force + k, count - k, mean)
        store(steps + k, dynamics.step / sqrt(at_least(mean, 1)))
        store(sums + k, splat(room))
    for term in range(given.terms):
        partner = given.partners[chain * given.terms + term]
        first = (chain * given.terms + term) * given.ends[1] + start
        for k in range(0, count, lanes):
            rest = count - k
            velocity = load_some(given.velocity + (first + k), rest)
            velocity += load_some(given.gradient + (first + k), rest) * load(steps + k)
            store_some(given.velocity + (first + k), rest, velocity)
            scale = load_some(given.scale + (first + k), rest)
            if given.noisy:
                add_to(sums + k, scale * scale * partner)
            else:
                add_to(sums + k, velocity * velocity)
                shift = velocity * scale * load(steps + k)
                position = load_some(given.position + (first + k), rest)
                store_some(given.position + (first + k), rest, position + shift)
    if given.noisy:
        _damp_and_drift(given, chain, start, count, room)
        return
    frictions = given.friction + (chain * given.ends[1] + start)
    for k in range(0, count, lanes):
        heat = load(sums + k) / given.terms - 1
        friction = (
            load_some(frictions + k, count - k) + heat * load(steps + k) * dynamics.thermostat
        )
        store_some(frictions + k, count - k, at_least(friction, dynamics.least_friction))


@inlined
def _damp_and_drift(given: Given, chain: int, start: int, count: int, room: Pointer) -> None:
    """`room` comes with the steps, and the summed shares of the friction."""
    dynamics = given.dynamics
    lanes = lanes_of(room)
    steps = room
    damping = room + RUN
    noise_sd = room + 2 * RUN
    noise = room + 3 * RUN
    frictions = given.friction + (chain * given.ends[1] + start)
    for k in range(0, count, lanes):
        step = load(steps + k)
        extra = load_some(frictions + k, count - k) - dynamics.least_friction
        store(damping + k, extra / (load(damping + k) / given.terms + given.no_share))
        store(noise_sd + k, sqrt(1 - exp(step * (-4 * dynamics.least_friction))))
    for term in range(given.terms):
        row = chain * given.terms + term
        first = row * given.ends[1] + start
        partner = given.partners[row]
        if not term & 1:
            for k in range(0, count, lanes):
                now, next_time = normals(given.key, start + k, row, room)
                store(noise + k, now)
                store(noise + (RUN + k), next_time)
        for k in range(0, count, lanes):
            rest = count - k
            before = load_some(given.velocity + (first + k), rest)
            scale = load_some(given.scale + (first + k), rest)
            friction = scale * scale * partner * load(damping + k) + dynamics.least_friction
            after = before * exp(friction * load(steps + k) * -2)
            after += load(noise + ((term & 1) * RUN + k)) * load(noise_sd + k)
            store_some(given.velocity + (first + k), rest, after)
            shift = (before + after) * scale * load(steps + k)
            position = load_some(given.position + (first + k), rest)
            store_some(given.position + (first + k), rest, position + shift * 0.5)


@inlined
def langevin_step(given: Given, task: int, scratch: Pointer) -> None:
    """With two roles a task has both, and finds their forces before it moves either."""
    chain, side, start, count = _run_in_a_side(given, task)
    roles = 1 + given.two_roles
    for role in range(roles):
        room = scratch + role * 5 * RUN
        _find_forces(given, chain, side + role, start + role * given.ends[0], count, room)
    for role in range(roles):
        _move(given, chain, start + role * given.ends[0], count, scratch + role * 5 * RUN)
