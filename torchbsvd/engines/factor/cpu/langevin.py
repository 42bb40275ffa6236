"""All Langevin steps of a scan in one call, as `moves/langevin.py` defines them."""

from typing import Any, NamedTuple

from torchbsvd.engines.factor.cpu.gradient import (
    add_pull,
    copy_nodes,
    likelihood_gradient,
    nodes_of,
    pull_coefficients,
    runs_of,
)
from torchbsvd.engines.factor.cpu.intrinsics import Pointer, Vector, inlined, kernel, pointers
from torchbsvd.engines.factor.cpu.random import normals
from torchbsvd.engines.factor.cpu.sums import deal, shuffle
from torchbsvd.engines.factor.cpu.tables import (
    RANDOM_ZEROS,
    SIDE,
    SLOPES,
    Cells,
    Chains,
    Law,
    Model,
    Room,
    Work,
)
from torchbsvd.engines.factor.cpu.threads import Crew, wait
from torchbsvd.engines.factor.cpu.vectors import (
    at_least,
    exp,
    lanes_of,
    load,
    load_some,
    splat,
    sqrt,
    store,
    store_some,
    totals,
    with_first,
)
from torchbsvd.engines.factor.moves.langevin import NO_SHARE, Dynamics, Motion


class Setting(NamedTuple):
    """With the noise, and the outcome."""

    dynamics: Dynamics
    precision: Any  # [B, 3, width]
    prior_mass: Any  # [B, 2, width]
    partners: Any  # [B, width]
    node_mass: Any  # [B, 2, N]
    coefficient_scale: Any
    keys: Any  # [B, steps, 2]: of the tiles, and of the noise
    log_kernel: Any  # [B], in float64


@inlined
def _step_sizes(dynamics: Dynamics, squared_force: Pointer, rest: int, squares: Vector) -> Vector:
    mean = load_some(squared_force, rest)
    mean += (squares - mean) * dynamics.forgetting
    store_some(squared_force, rest, mean)
    return dynamics.step_size / sqrt(at_least(mean, 1))


@inlined
def _thermostat(dynamics: Dynamics, friction: Pointer, rest: int, heat: Vector) -> None:
    changed = load_some(friction, rest) + (heat - 1) * dynamics.thermostat
    store_some(friction, rest, at_least(changed, dynamics.least_friction))


@kernel
def _step_nodes(
    model: Model, work: Work, setting: Setting, motion: Motion, room: Pointer,
    batch: int, side: int, span: Any, key: int, is_noisy: bool,
) -> None:  # fmt: skip
    """As many at a time as a vector has lanes, so that what each has only once is a vector too."""
    dynamics, width, rows = setting.dynamics, model.width, model.rows
    lanes = lanes_of(room)
    mass = setting.node_mass + 2 * batch * model.nodes
    partners = setting.partners + batch * width
    prior = setting.prior_mass + (2 * batch + side) * width
    free = model.free + (2 * batch + side) * width
    sizes, extras, noise_sds = room, room + lanes, room + 2 * lanes
    squares, shares, scales = (
        room + SIDE,
        room + (SIDE + lanes * lanes),
        room + (SIDE + 2 * lanes * lanes),
    )
    for top in range(span[0], span[1], lanes):
        count = min(lanes, span[1] - top)
        first = batch * model.nodes + top
        for place in range(count):
            node = top + place
            square = share = splat(room)
            for k in range(0, width, lanes):
                of_data = with_first(load(partners + k) * mass[model.nodes + node], k, mass[node])
                scale = load(free + k) / sqrt(of_data + load(prior + k))
                force = load(work.force + (node * width + k)) * scale
                store(scales + (place * width + k), scale)
                store(work.force + (node * width + k), force)
                square += force * force
                share += scale * scale * load(partners + k)
            store(squares + place * lanes, square)
            store(shares + place * lanes, share)
        size = _step_sizes(dynamics, motion.squared_force + first, count, totals(squares) / rows)
        store(sizes, size)
        if is_noisy:
            extra = load_some(motion.friction + first, count) - dynamics.least_friction
            store(extras, extra / (totals(shares) / rows + NO_SHARE))
            store(noise_sds, sqrt(1 - exp(size * (-4 * dynamics.least_friction))))
        noise = later = splat(room)
        for k in range(0, width, lanes):
            for place in range(count):
                node = top + place
                velocities = motion.velocity + ((first + place) * rows + k)
                velocity = load_some(velocities, rows - k)
                velocity += load(work.force + (node * width + k)) * sizes[place]
                scale = load(scales + (place * width + k))
                way = velocity
                if is_noisy:
                    if place & 1:
                        noise = later
                    else:
                        noise, later = normals(key, k, node, room)
                    friction = (
                        scale * scale * load(partners + k) * extras[place] + dynamics.least_friction
                    )
                    velocity *= exp(friction * (-2 * sizes[place]))
                    velocity += noise * noise_sds[place]
                    way = (way + velocity) * 0.5
                else:
                    heat = velocity * velocity
                    store(
                        squares + place * lanes, heat + load(squares + place * lanes) if k else heat
                    )
                store_some(velocities, rows - k, velocity)
                position = work.position + (node * width + k)
                store(position, load(position) + way * scale * sizes[place])
        if not is_noisy:
            _thermostat(dynamics, motion.friction + first, count, totals(squares) / rows)


@kernel
def _step_coefficients(
    model: Model, work: Work, setting: Setting, motion: Motion, batch: int, key: int, is_noisy: bool
) -> None:
    dynamics = setting.dynamics
    for k in range(0, model.coefficients, lanes_of(work.coefficients)):
        rest = model.coefficients - k
        place = batch * model.coefficients + k
        scale = load_some(setting.coefficient_scale + place, rest)
        force = load_some(work.in_coefficients + k, rest) * scale
        size = _step_sizes(dynamics, motion.squared_force + place, rest, force * force)
        way = velocity = load_some(motion.velocity + place, rest) + force * size
        if is_noisy:
            extra = load_some(motion.friction + place, rest) - dynamics.least_friction
            friction = extra * scale * scale / (scale * scale + NO_SHARE) + dynamics.least_friction
            noise = normals(key, k, model.nodes, work.coefficients)[0]
            velocity *= exp(friction * size * -2)
            velocity += noise * sqrt(1 - exp(size * (-4 * dynamics.least_friction)))
            way = (way + velocity) * 0.5
        else:
            _thermostat(dynamics, motion.friction + place, rest, velocity * velocity)
        store_some(motion.velocity + place, rest, velocity)
        moved = load_some(work.coefficients + k, rest) + way * scale * size
        store_some(work.coefficients + k, rest, moved)


def langevin_steps(
    cells: Cells, law: Law, model: Model, chains: Chains, setting: Setting, of_nodes: Motion,
    linear: Motion, room: Room, work: Work, crew: Crew,
) -> None:  # fmt: skip
    """For each of the crew's chains."""
    cells, law, model, chains = pointers(cells), pointers(law), pointers(model), pointers(chains)
    setting, of_nodes, linear = pointers(setting), pointers(of_nodes), pointers(linear)
    room, work, crew = pointers(room), pointers(work), pointers(crew)
    leads = crew.member == 0
    steps = setting.dynamics.steps
    scratch = room.scratch + crew.member * room.scratch_size
    for batch in range(crew.first, crew.last):
        nodes = chains.nodes + batch * model.nodes * model.rows
        coefficients = chains.coefficients + batch * model.coefficients
        for k in range(3 * model.width * leads):
            work.precision[k] = setting.precision[3 * batch * model.width + k]
        for k in range(model.coefficients * leads):
            work.coefficients[k] = coefficients[k]
        for run in runs_of(cells, crew):
            for side in range(model.sides):
                copy_nodes(model, work.position, nodes, nodes_of(cells, run, side), side >= 0)
        wait(crew)
        for number in range(steps):
            keys = setting.keys + 2 * (batch * steps + number)
            is_noisy, is_last = number % 2 == 1, number == steps - 1
            if cells.source == RANDOM_ZEROS:
                shuffle(cells, room, crew, keys[0])
                deal(cells, room, crew)
            likelihood_gradient(cells, law, room, model, work, crew, batch, is_last, number == 0)
            for run in runs_of(cells, crew):
                add_pull(cells, model, chains, work, batch, run)
                for side in range(model.sides):
                    span = nodes_of(cells, run, side)
                    _step_nodes(
                        model,
                        work,
                        setting,
                        of_nodes,
                        scratch,
                        batch,
                        side,
                        span,
                        keys[1],
                        is_noisy,
                    )
                    if is_last:
                        copy_nodes(model, work.position, nodes, span, side < 0)
            if leads:
                pull_coefficients(model, chains, work, batch)
                _step_coefficients(model, work, setting, linear, batch, keys[1], is_noisy)
                setting.log_kernel[batch] = work.sums[SLOPES + cells.covariates]
            wait(crew)
        for k in range(model.coefficients * leads):
            coefficients[k] = work.coefficients[k]
