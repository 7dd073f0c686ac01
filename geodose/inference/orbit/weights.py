"""Compiled weights of an orbit's states, as functions of the candidate outcome.

The candidate is measured by its standardised residual z in the target's slot. In any slot its
residual is gain * z + shift, and x is the Gaussian variable behind that residual. A state's log
weight is then constant + slope * x - curvature * x^2 / 2, plus the log Jacobian of x.
"""

import math
from typing import NamedTuple

import numpy as np

from geodose.arrays import Floats, Ints
from geodose.inference.simd import inner, relative_exp

LOG_ZERO = -1e300  # finite, so that a difference of two is never NaN
SMALLEST_RESIDUAL = 1e-300  # the power transform's Jacobian is singular at zero
SCORE_TIE = 1e-12  # scores this close, relatively, are equal

# The rows of a point, which describes every group at one candidate.
LOG_WEIGHT = 0  # the group's log weight
LOG_SUM = 1  # its convex part: the log-sum-exp of constant + slope * x over the group's states
LOG_SUM_SLOPE = 2  # the derivative of that in x
LATENT = 3  # x
POINT_ROWS = 4


class Orbit(NamedTuple):
    """One query's coefficients. Groups are those of `state_table`."""

    constant: Floats  # (member, group)
    slope: Floats  # (member, group)
    curvature: Floats  # (group,)
    score: Floats  # (group,); infinite where the candidate is in the target's slot
    gain: Floats  # (slot,)
    shift: Floats  # (slot,)
    # Working space.
    centred: Floats  # (slot, payload): the Gaussian variables less their means
    factor: Floats  # (slot, payload): log of the dose density and the Jacobians
    placed: Floats  # (slot + 1, state): `centred` as each state arranges it, and a spare row


@inner
def empty_orbit(table: Ints) -> Orbit:
    size, members, groups = table.shape
    return Orbit(
        np.empty((members, groups)),
        np.empty((members, groups)),
        np.empty(groups),
        np.empty(groups),
        np.empty(size),
        np.empty(size),
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((size + 1, members * groups)),
    )


@inner
def signed_power(value: float, power: float) -> float:
    """sign(value) |value|^power."""
    return value if power == 1 else math.copysign(abs(value) ** power, value)


@inner
def log_jacobian(residual: float, power: float) -> float:
    """log |dx / d residual| for x = signed_power(residual, 1 / power), up to a constant."""
    if power == 1:
        return 0.0
    return (1 / power - 1) * math.log(max(abs(residual), SMALLEST_RESIDUAL))


@inner
def load_payloads(
    orbit: Orbit,
    location: Floats,
    scale: Floats,
    dose_density: Floats,
    outcomes: Floats,
    mean: Floats,
    power: float,
) -> bool:
    """Tabulate each payload in each slot (equation 10). Returns whether the orbit is quadratic.

    Quadratic means that every state's log weight is a quadratic in one variable, the x of the
    target's slot. That holds when the residuals are Gaussian, or when the candidate has the same
    residual in every slot.
    """
    target = len(outcomes)
    aligned = True
    for slot in range(target + 1):
        orbit.gain[slot] = scale[target, target] / scale[slot, target]
        offset = location[target, target] - location[slot, target]
        orbit.shift[slot] = offset / scale[slot, target]
        aligned &= orbit.gain[slot] == 1 and orbit.shift[slot] == 0
        orbit.centred[slot, target] = (orbit.shift[slot] if power == 1 else 0.0) - mean[slot]
        for payload in range(target + 1):
            density = dose_density[slot, payload]
            factor = LOG_ZERO if density == 0 else math.log(density)
            factor -= math.log(scale[slot, payload])
            if payload < target:
                residual = (outcomes[payload] - location[slot, payload]) / scale[slot, payload]
                orbit.centred[slot, payload] = signed_power(residual, 1 / power) - mean[slot]
                factor += log_jacobian(residual, power)
            orbit.factor[slot, payload] = factor
    return aligned or power == 1


@inner
def load_states(orbit: Orbit, table: Ints, precision: Floats, quadratic: bool) -> float:
    """Fill in the constant, slope and curvature of each state's log weight (equation 11).

    With c the centred Gaussian variables as the state arranges them, and Q the `precision`
    (slot, slot), the log weight is the sum of the slots' `factor`, less c' Q c / 2.

    Returns the largest constant, or NaN if the inputs are unusable or no state has any weight.
    """
    size, members, groups = table.shape
    target = size - 1
    states = members * groups
    payloads = table.reshape(size, states)
    constant = orbit.constant.reshape(states)
    slope = orbit.slope.reshape(states)
    placed = orbit.placed
    gradient = orbit.placed[size]
    for state in range(states):
        constant[state] = 0.0
    for slot in range(size):
        for state in range(states):
            placed[slot, state] = orbit.centred[slot, payloads[slot, state]]
            constant[state] += orbit.factor[slot, payloads[slot, state]]
    for slot in range(size):
        for state in range(states):
            gradient[state] = 0.0
        for other in range(size):
            coupling = 0.5 * (precision[slot, other] + precision[other, slot])
            for state in range(states):
                gradient[state] -= coupling * placed[other, state]
        gain = orbit.gain[slot] if quadratic else 1.0
        for state in range(states):
            constant[state] += 0.5 * placed[slot, state] * gradient[state]
            has_candidate = payloads[slot, state] == target
            slope[state] = gain * gradient[state] if has_candidate else slope[state]
        if not precision[slot, slot] > 0:
            return np.nan

    # What all states share cancels from the p-value, and would only loosen the bounds.
    shared_slope = slope[-1] if quadratic else 0.0
    shared_curvature = precision[target, target] if quadratic else 0.0
    for group in range(groups):
        slot = min(group // target, target)
        gain = orbit.gain[slot] if quadratic else 1.0
        orbit.curvature[group] = gain * gain * precision[slot, slot] - shared_curvature
    finite = True
    for state in range(states):
        slope[state] -= shared_slope
        finite &= abs(constant[state] + slope[state]) < np.inf
    peak = LOG_ZERO
    for member in range(members):
        for group in range(size * target):
            peak = max(peak, orbit.constant[member, group])
        for group in range(size * target, groups):
            orbit.constant[member, group] = LOG_ZERO
    return peak if finite and peak > LOG_ZERO / 2 else np.nan


@inner
def load_scores(
    orbit: Orbit, table: Ints, location: Floats, scale: Floats, outcomes: Floats
) -> None:
    """Fill in each group's score: the absolute residual of its payload in the target's slot."""
    target = len(outcomes)
    for group in range(len(orbit.score)):
        payload = table[target, 0, group]
        if payload == target:
            orbit.score[group] = np.inf
        else:
            error = outcomes[payload] - location[target, payload]
            orbit.score[group] = abs(error / scale[target, payload])


@inner
def evaluate(orbit: Orbit, position: float, power: float, point: Floats) -> None:
    """Fill `point` with each group's log weight and its parts, at one candidate.

    `position` is z. For a quadratic orbit, pass x instead and a power of 1.
    """
    members, groups = orbit.constant.shape
    constant = orbit.constant
    slope = orbit.slope
    target = len(orbit.gain) - 1
    # Three rows hold running totals until the last loop.
    top = point[LOG_WEIGHT]
    mass = point[LOG_SUM]
    moment = point[LOG_SUM_SLOPE]
    latent = point[LATENT]
    for group in range(groups):
        latent[group] = position
        top[group] = -np.inf
        mass[group] = 0.0
        moment[group] = 0.0
    if power != 1:
        for slot in range(target + 1):
            x = signed_power(orbit.gain[slot] * position + orbit.shift[slot], 1 / power)
            for group in range(slot * target, (slot + 1) * target):
                latent[group] = x
    for member in range(members):
        for group in range(groups):
            value = constant[member, group] + slope[member, group] * latent[group]
            top[group] = value if value > top[group] else top[group]
    for member in range(members):
        for group in range(groups):
            value = constant[member, group] + slope[member, group] * latent[group]
            weight = relative_exp(value - top[group])
            mass[group] += weight
            moment[group] += weight * slope[member, group]
    for group in range(groups):
        point[LOG_SUM_SLOPE, group] = moment[group] / mass[group]
        point[LOG_SUM, group] = top[group] + math.log(mass[group])
        quadratic_term = 0.5 * orbit.curvature[group] * latent[group] * latent[group]
        point[LOG_WEIGHT, group] = point[LOG_SUM, group] - quadratic_term
    if power != 1:
        for slot in range(target + 1):
            jacobian = log_jacobian(orbit.gain[slot] * position + orbit.shift[slot], power)
            for group in range(slot * target, (slot + 1) * target):
                point[LOG_WEIGHT, group] += jacobian
