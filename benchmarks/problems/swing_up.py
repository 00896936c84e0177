"""Pendulums that are to be swung up, with limits on torque and speed, by multiple shooting."""

import jax.numpy as jnp
import numpy as np

import jadmm
from jadmm import prox

STEPS, INTERVAL, TORQUE, SPEED = 40, 0.15, 0.7, 2.0


def advance(angle, speed, torque, sin=jnp.sin):
    """By the midpoint rule. The angle is 0 at the bottom."""

    def slopes(angle, speed):
        return speed, torque - sin(angle) - 0.1 * speed

    turn, push = slopes(angle, speed)
    turn, push = slopes(angle + INTERVAL / 2 * turn, speed + INTERVAL / 2 * push)
    return angle + INTERVAL * turn, speed + INTERVAL * push


def cost(angle, speed, torque):
    return (angle - np.pi) ** 2 + 0.1 * speed**2 + 0.1 * torque**2


def firsts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (count, 2))


def solve(first):
    """From a start at which the pendulum stays where it is."""
    limits = np.tile([np.inf, SPEED], (STEPS, 1))
    lower, upper = ((jnp.vstack([first, sign * limits]), sign * TORQUE) for sign in (-1, 1))
    problem = jadmm.Consensus(
        lambda v, _: cost(*v[0][1], v[1]),
        np.zeros(STEPS),
        prox.Box(lower, upper),
        terms=[(lambda v: v[0][1] - jnp.stack(advance(*v[0][0], v[1])), prox.Box(0.0, 0.0))],
        indices=(np.c_[:STEPS, 1 : STEPS + 1], np.arange(STEPS)),
    )
    return jadmm.solve(problem, (jnp.tile(first, (STEPS + 1, 1)), jnp.zeros(STEPS)))


def by_ipopt():
    """A function from the first state to the least cost, or NaN, through CasADi."""
    import casadi

    angles, speeds, torques = (casadi.SX.sym("v", n) for n in (STEPS + 1, STEPS + 1, STEPS))
    ends = advance(angles[:-1], speeds[:-1], torques, casadi.sin)
    programme = {
        "x": casadi.vertcat(angles, speeds, torques),
        "f": casadi.sum1(cost(angles[1:], speeds[1:], torques)),
        "g": casadi.vertcat(angles[1:] - ends[0], speeds[1:] - ends[1]),
    }
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("swing_up", "ipopt", programme, quiet)
    counts = [STEPS + 1, STEPS + 1, STEPS]

    def least_cost(first: np.ndarray) -> float:
        lower, upper = (np.repeat([np.inf, SPEED, TORQUE], counts) * sign for sign in (-1, 1))
        lower[[0, STEPS + 1]] = upper[[0, STEPS + 1]] = first
        found = solver(x0=np.repeat([*first, 0], counts), lbx=lower, ubx=upper, lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return least_cost
