"""A whole trajectory in one call, as `moves/hamiltonian.py` defines it.

The nodes and the coefficients are kept as they are after the stretch, since the gradient needs
those. The scales are too, and so a step of their base is one of theirs.
"""

import math
from typing import Any, NamedTuple

from torchbsvd.engines.factor.cpu.gradient import (
    add_pull,
    copy_nodes,
    likelihood_gradient,
    nodes_of,
    pull_coefficients,
    run_count,
    runs_of,
    set_precision,
)
from torchbsvd.engines.factor.cpu.intrinsics import inlined, kernel, pointers
from torchbsvd.engines.factor.cpu.tables import (
    ALONG,
    MOMENTS,
    PRODUCTS,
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
    lanes_of,
    load,
    splat,
    sqrt,
    store,
    total,
    with_first,
)
from torchbsvd.engines.factor.moves.hamiltonian import Constants

# The columns of the table of scales.
_ROW, _IS_VARIANCE, _FOLDED, _INFORMATION, _RATE, _SCALE, _SHAPE = range(7)
# The single numbers of a trajectory.
_T, _T_MOMENTUM, _T_STEP, _SIZE, _JACOBIAN, _T_SQUARES, _ACCEPTED, NUMBERS = range(8)


class Tuning(NamedTuple):
    """With the noise, and the outcome."""

    gradients: int
    schedule: Any  # [gradients + 1, 2], in float64: the kicks and the drifts
    temperature: float
    constants: Constants
    step_size: Any  # [B]
    node_mass: Any  # [B, 2, N]
    coefficient_mass: Any
    stretch_mass: Any
    normal: Any
    uniform: Any  # in float64, as is the outcome
    outcome: Any  # [B, 3]: the acceptance, the log kernel of the cells, and the mass of t


class Phase(NamedTuple):
    """The memory of a crew for the rest of a trajectory."""

    momentum: Any  # [N, width]
    step: Any  # likewise
    link: Any  # [m, width]
    powers: Any  # [2, width]: of the stretch, for each side
    growth: Any  # [2, 2, width]: of the nodes by the stretch, and by its last change
    partners: Any  # [width]
    coefficient_momentum: Any
    coefficient_step: Any
    scales: Any
    unfolded: Any
    in_scales: Any
    scale_momentum: Any
    scale_step: Any
    anchors: Any
    drift: Any
    kinetic: Any  # [runs], in float64, as are the next
    moments: Any  # [MOMENTS, width]
    numbers: Any


@inlined
def _of_scale(model: Model, column: int, k: int) -> Any:
    return model.scale_table[column * model.scales + k]


@inlined
def _normals_of(model: Model, tuning: Tuning, batch: int) -> Any:
    return tuning.normal + batch * (
        model.nodes * model.rows + model.coefficients + 2 * model.scales + 2
    )


@kernel
def _begin(
    cells: Cells, model: Model, chains: Chains, tuning: Tuning, work: Work, phase: Phase, batch: int
) -> None:
    """All but the nodes. It leaves the precision at the anchors, which their masses need."""
    constants, numbers, width = tuning.constants, phase.numbers, model.width
    normal = _normals_of(model, tuning, batch) + model.nodes * model.rows
    of_scales = normal + model.coefficients
    size = tuning.step_size[batch] * (1 + constants.jitter * (2 * tuning.uniform[2 * batch] - 1))
    for k in range(2 * width):
        phase.powers[k] = model.powers[2 * batch * width + k]
    for k in range(model.scales):
        folded = _of_scale(model, _FOLDED, k)
        scale = chains.scales[batch * model.scales + k]
        phase.scales[k] = chains.scales[batch * model.scales + k] = abs(scale) if folded else scale
        anchor = phase.scales[k] + constants.anchor_sd * of_scales[model.scales + 1 + k]
        phase.anchors[k] = anchor
        phase.unfolded[k] = anchor = max(anchor, 0.0) if folded else anchor
        mass = _of_scale(model, _INFORMATION, k) + constants.anchor_sd**-2
        phase.scale_step[k] = size * model.free_scales[batch * model.scales + k] / math.sqrt(mass)
        phase.scale_momentum[k] = of_scales[k]
        reach = constants.fully_stretched - constants.unstretched
        share = min(1.0, max(0.0, (anchor - constants.unstretched) / reach)) if folded else 1.0
        row = int(_of_scale(model, _ROW, k))
        phase.powers[row] *= share
        phase.powers[width + row] *= share
    set_precision(model, batch, phase.unfolded, work.precision)
    jacobian = 0.0
    for row in range(width):
        log_variance = phase.unfolded[model.variance_at[row]] + model.log_floor[batch * width + row]
        phase.partners[row] = math.exp(log_variance) if model.fixed < row < model.rows else 1.0
        jacobian += phase.powers[row] * cells.m + phase.powers[width + row] * cells.n
    for k in range(model.scales):
        row = int(_of_scale(model, _ROW, k))
        moves = model.free_scales[batch * model.scales + k] * _of_scale(model, _IS_VARIANCE, k)
        phase.drift[k] = 2 * max(phase.powers[row], phase.powers[width + row]) * moves
    first = batch * model.coefficients
    for k in range(model.coefficients):
        free = model.free_coefficients[first + k]
        mass = tuning.coefficient_mass[first + k] * phase.partners[model.weighed_row[k]] ** 2
        phase.coefficient_step[k] = size * free / math.sqrt(mass + chains.mass[first + k])
        phase.coefficient_momentum[k] = normal[k]
        work.coefficients[k] = chains.coefficients[first + k]
        jacobian += free * model.stretches[k]
    numbers[_T] = constants.stretch_sd * of_scales[2 * model.scales + 1]
    numbers[_T_MOMENTUM] = of_scales[model.scales]
    numbers[_T_STEP] = size / math.sqrt(tuning.stretch_mass[batch] + constants.stretch_sd**-2)
    numbers[_SIZE] = size
    numbers[_JACOBIAN] = jacobian
    numbers[_T_SQUARES] = 0


@kernel
def _begin_run(
    cells: Cells, model: Model, chains: Chains, tuning: Tuning, work: Work, phase: Phase,
    batch: int, run: int,
) -> None:  # fmt: skip
    width = model.width
    mass = tuning.node_mass + 2 * batch * model.nodes
    size = phase.numbers[_SIZE]
    for side in range(model.sides):
        span = nodes_of(cells, run, side)
        nodes = chains.nodes + batch * model.nodes * model.rows
        copy_nodes(model, work.position, nodes, span, side >= 0)
        copy_nodes(model, phase.momentum, _normals_of(model, tuning, batch), span, side >= 0)
        for k in range(0, width, lanes_of(mass)):
            partners = load(phase.partners + k)
            prior = load(work.precision + (side * width + k))
            free = load(model.free + ((2 * batch + side) * width + k))
            for node in range(span[0], span[1]):
                of_data = with_first(partners * mass[model.nodes + node], k, mass[node])
                store(phase.step + (node * width + k), free * size / sqrt(of_data + prior))
    first, end = nodes_of(cells, run, 0)
    for k in range(0, width * model.two_roles, lanes_of(mass)):
        across = load(work.precision + (2 * width + k)) / size**2
        for place in range(first * width + k, end * width, width):
            one, other = load(phase.step + place), load(phase.step + (cells.m * width + place))
            regression = 0 - other * other * across
            one /= sqrt(1 + one * one * regression * across)
            store(phase.step + place, one)
            store(phase.link + place, regression * one)


@kernel
def _follow(model: Model, work: Work, phase: Phase, batch: int, change: float) -> None:
    """What follows from the scales and from t, which has just changed by so much."""
    width = model.width
    for k in range(model.scales):
        phase.unfolded[k] = (
            abs(phase.scales[k]) if _of_scale(model, _FOLDED, k) else phase.scales[k]
        )
    set_precision(model, batch, phase.unfolded, work.precision)
    for side in range(model.sides):
        for k in range(side * width, side * width + model.rows):
            phase.growth[k] = math.exp(phase.numbers[_T] * phase.powers[k])
            phase.growth[2 * width + k] = math.exp(change * phase.powers[k])


@kernel
def _note_kinetic_energy(cells: Cells, model: Model, phase: Phase, run: int) -> None:
    squares = splat(phase.momentum)
    for side in range(model.sides):
        first, end = nodes_of(cells, run, side)
        for k in range(first * model.width, end * model.width, lanes_of(phase.momentum)):
            squares += load(phase.momentum + k) * load(phase.momentum + k)
    phase.kinetic[run] = total(squares) / 2


@kernel
def _kinetic_energy(cells: Cells, model: Model, phase: Phase) -> float:
    energy = phase.numbers[_T_MOMENTUM] ** 2 / 2
    for run in range(run_count(cells)):
        energy += phase.kinetic[run]
    for k in range(model.coefficients):
        energy += (phase.coefficient_momentum[k] + 0.0) ** 2 / 2
    for k in range(model.scales):
        energy += (phase.scale_momentum[k] + 0.0) ** 2 / 2
    return energy


@kernel
def _kick_nodes(
    cells: Cells, model: Model, work: Work, phase: Phase, run: int, kick: float
) -> None:
    width = model.width
    for side in range(model.sides):
        first, end = nodes_of(cells, run, side)
        for k in range(0, width, lanes_of(work.force)):
            growth = load(phase.growth + (side * width + k)) * kick
            other_growth = load(phase.growth + (width + k)) * kick
            for place in range(first * width + k, end * width, width):
                push = load(phase.step + place) * load(work.force + place) * growth
                if model.two_roles and not side:
                    other = load(work.force + (cells.m * width + place))
                    push += load(phase.link + place) * other * other_growth
                store(phase.momentum + place, load(phase.momentum + place) + push)


@kernel
def _drift_nodes(
    cells: Cells, model: Model, work: Work, phase: Phase, run: int, drift: float
) -> None:
    width = model.width
    for side in range(model.sides):
        first, end = nodes_of(cells, run, side)
        for k in range(0, width, lanes_of(work.force)):
            growth = load(phase.growth + (side * width + k)) * drift
            change = load(phase.growth + ((2 + side) * width + k))
            for place in range(first * width + k, end * width, width):
                way = load(phase.step + place) * load(phase.momentum + place)
                if model.two_roles and side:
                    other = place - cells.m * width
                    way += load(phase.link + other) * load(phase.momentum + other)
                store(work.position + place, load(work.position + place) * change + way * growth)


@kernel
def _pull_scales(cells: Cells, model: Model, work: Work, phase: Phase, batch: int) -> float:
    """The gradient in the unfolded scales. Returns the log density of the nodes and the scales."""
    width, moments, scales = model.width, phase.moments, phase.unfolded
    for k in range(MOMENTS * width):
        moments[k] = 0
    for run in range(run_count(cells)):
        for k in range(MOMENTS * width):
            moments[k] += work.moments[run * MOMENTS * width + k]
    log_density = 0.0
    for k in range(model.scales):
        x = scales[k] + 0.0
        rate, scale, shape = (
            _of_scale(model, _RATE, k),
            _of_scale(model, _SCALE, k),
            _of_scale(model, _SHAPE, k),
        )
        falling = scale * math.exp(-x) if scale else 0.0
        log_density -= rate * x + falling
        phase.in_scales[k] = falling - rate
        if shape and x:
            log_density -= 2 * shape * math.log(math.cosh(x))
            phase.in_scales[k] -= 2 * shape * math.tanh(x)
    for row in range(model.rows):
        products = moments[PRODUCTS * width + row]
        forms = 0.0
        for side in range(model.sides):
            place = side * width + row
            form = (
                work.precision[place] * moments[place] + work.precision[2 * width + row] * products
            )
            count = (cells.n if side else cells.m) * model.free[2 * batch * width + place]
            variance = model.variance_at[place]
            log_variance = scales[variance] + 0.0 + model.log_floor[batch * width + row]
            log_density -= (form + count * log_variance) / 2
            phase.in_scales[variance] += (form - count) / 2
            forms += form
        if model.two_roles:
            k = model.scales - model.rows + row
            cosh = math.cosh(scales[k] + 0.0)
            inverse_sds = math.sqrt(work.precision[row] * work.precision[width + row]) / cosh**2
            log_density += cells.m * math.log(cosh)
            phase.in_scales[k] += (cells.m - forms) * math.tanh(scales[k]) + inverse_sds * products
    return log_density


@kernel
def _leapfrog(
    cells: Cells, model: Model, chains: Chains, tuning: Tuning, work: Work, phase: Phase,
    batch: int, kick: float, drift: float,
) -> float:  # fmt: skip
    """Of all but the nodes. Returns the log density before it."""
    constants, numbers, width = tuning.constants, phase.numbers, model.width
    t = numbers[_T]
    log_density = work.sums[SLOPES + cells.covariates] + pull_coefficients(
        model, chains, work, batch
    )
    log_density += _pull_scales(cells, model, work, phase, batch)
    log_density += numbers[_JACOBIAN] * t - (t / constants.stretch_sd) ** 2 / 2
    in_t = numbers[_JACOBIAN] - t / constants.stretch_sd**2
    for k in range(model.sides * width):
        in_t += phase.moments[ALONG * width + k] * phase.powers[k]
    for k in range(model.scales):
        gap = (phase.unfolded[k] - phase.anchors[k]) / constants.anchor_sd
        log_density -= gap**2 / 2
        force = phase.in_scales[k] - gap / constants.anchor_sd
        force = force if phase.unfolded[k] == phase.scales[k] else -force
        in_t += force * phase.drift[k]
        phase.scale_momentum[k] += kick * phase.scale_step[k] * force
    growth = math.exp(t)
    free = model.free_coefficients + batch * model.coefficients
    for k in range(model.coefficients):
        force = work.in_coefficients[k] + 0.0
        if model.stretches[k] and free[k]:
            in_t += force * work.coefficients[k]
            force *= growth
        phase.coefficient_momentum[k] += kick * phase.coefficient_step[k] * force
    numbers[_T_SQUARES] += in_t**2
    numbers[_T_MOMENTUM] += kick * numbers[_T_STEP] * in_t

    change = drift * numbers[_T_STEP] * numbers[_T_MOMENTUM]
    numbers[_T] += change
    ratio = math.exp(change)
    for k in range(model.scales):
        phase.scales[k] += (
            drift * phase.scale_step[k] * phase.scale_momentum[k] + change * phase.drift[k]
        )
    for k in range(model.coefficients):
        way = drift * phase.coefficient_step[k] * phase.coefficient_momentum[k]
        if model.stretches[k] and free[k]:
            work.coefficients[k] = (work.coefficients[k] + way * growth) * ratio
        else:
            work.coefficients[k] += way
    _follow(model, work, phase, batch, change)
    return log_density


@kernel
def _decide(
    model: Model, chains: Chains, tuning: Tuning, work: Work, phase: Phase, batch: int, gain: float
) -> bool:
    """The Metropolis test. If it is passed, the chain takes all but the nodes."""
    log_ratio = gain / tuning.temperature if math.isfinite(gain) else -math.inf
    for k in range(model.scales):
        if phase.unfolded[k] != phase.scales[k] and phase.drift[k]:
            log_ratio = -math.inf  # it has crossed a fold
    outcome = tuning.outcome + 3 * batch
    outcome[0] = math.exp(min(log_ratio, 0.0))
    outcome[2] = math.nan
    if not math.log(tuning.uniform[2 * batch + 1]) < log_ratio:
        return False
    outcome[2] = phase.numbers[_T_SQUARES] / (tuning.gradients + 1)
    for k in range(model.scales):
        chains.scales[batch * model.scales + k] = phase.scales[k]
    for k in range(model.coefficients):
        chains.coefficients[batch * model.coefficients + k] = work.coefficients[k]
    return True


def trajectories(
    cells: Cells, law: Law, model: Model, chains: Chains, tuning: Tuning,
    room: Room, work: Work, phase: Phase, crew: Crew,
) -> None:  # fmt: skip
    """One for each of the crew's chains."""
    cells, law, model, chains = pointers(cells), pointers(law), pointers(model), pointers(chains)
    tuning, room, work, phase = pointers(tuning), pointers(room), pointers(work), pointers(phase)
    crew = pointers(crew)
    leads = crew.member == 0
    for batch in range(crew.first, crew.last):
        if leads:
            _begin(cells, model, chains, tuning, work, phase, batch)
        wait(crew)
        for run in runs_of(cells, crew):
            _begin_run(cells, model, chains, tuning, work, phase, batch, run)
            _note_kinetic_energy(cells, model, phase, run)
        wait(crew)
        gain = 0.0
        if leads:
            _follow(model, work, phase, batch, gain)
            gain = _kinetic_energy(cells, model, phase)
        for number in range(tuning.gradients + 1):
            kick, drift = tuning.schedule[2 * number], tuning.schedule[2 * number + 1]
            is_first, is_last = number == 0, number == tuning.gradients
            likelihood_gradient(
                cells, law, room, model, work, crew, batch, is_first or is_last, is_first
            )
            for run in runs_of(cells, crew):
                add_pull(cells, model, chains, work, batch, run)
                _kick_nodes(cells, model, work, phase, run, kick)
                if is_last:
                    _note_kinetic_energy(cells, model, phase, run)
            wait(crew)
            if leads:
                log_density = _leapfrog(
                    cells, model, chains, tuning, work, phase, batch, kick, drift
                )
                if is_last:
                    gain += log_density - _kinetic_energy(cells, model, phase)
                    phase.numbers[_ACCEPTED] = _decide(
                        model, chains, tuning, work, phase, batch, gain
                    )
                elif is_first:
                    gain -= log_density
                if is_first or (is_last and phase.numbers[_ACCEPTED]):
                    tuning.outcome[3 * batch + 1] = work.sums[SLOPES + cells.covariates]
            wait(crew)
            for run in runs_of(cells, crew):
                if not is_last:
                    _drift_nodes(cells, model, work, phase, run, drift)
                elif phase.numbers[_ACCEPTED]:
                    nodes = chains.nodes + batch * model.nodes * model.rows
                    for side in range(model.sides):
                        copy_nodes(
                            model, work.position, nodes, nodes_of(cells, run, side), side < 0
                        )
        wait(crew)
