"""Standard test problems of semi-infinite programming, each with one constraint on a box."""

from math import pi
from typing import Any

from pyomo_robust.examples.sip.problem import (
    RECALLED,
    Box,
    Problem,
    each,
)


def _price_coope_s(x: Any, w: Any, y: Any, f: Any) -> Any:
    waves = f.sin(w[1] - x[1] - x[4]) + f.sin(w[2] - x[2] - x[3]) + f.sin(w[3] - x[1])
    return 2 * sum(x[k] ** 2 for k in range(1, 5)) - 12 + waves


def _price_coope_t(x: Any, w: Any, y: Any, f: Any) -> Any:
    directions = {1: (1, 1, 1), 2: (-1, 1, -1), 3: (1, -1, -1), 4: (-1, -1, 1)}
    return sum(
        1 / (1 + sum((w[j] - sign * x[k]) ** 2 for j, sign in enumerate(signs, 1))) - x[k] ** 2
        for k, signs in directions.items()
    )


def _price_coope_u(x: Any, w: Any, y: Any, f: Any) -> Any:
    fast = x[4] / 5 * f.sin(30 * w[1] * f.sin(x[1]) + 30 * w[2] * f.cos(x[2]))
    slow = x[3] / 10 * f.sin(w[1] * w[2] / 10)
    return fast + slow + sum(w[k + 2] * x[k] for k in range(1, 5)) - 4


PROBLEMS = [
    # Never strictly feasible, so a violation of ε buys about √ε / 2.
    Problem(
        name="watson_1",
        source="Watson 1983; Coope & Watson 1985, problem 1" + RECALLED,
        start=[1, 2],
        set=Box([0], [2]),
        objective=lambda x, w, y, f: x[1] ** 2 / 3 + x[1] / 2 + x[2] ** 2 - x[2],
        robust=[lambda x, w, y, f: x[1] ** 2 + 2 * x[1] * x[2] * w[1] ** 2 - f.sin(w[1])],
        optimum=-0.25,
        solution=[0.0, 0.5],
        tolerance=0.001,
    ),
    # The feasible set has two parts; the other has the minimum 2.430534.
    Problem(
        name="watson_2",
        source="Watson 1983; Coope & Watson 1985, problem 2",
        start=[-1, -1],
        bounds=each(2, -1000, 1000),
        set=Box([0], [1]),
        objective=lambda x, w, y, f: x[1] ** 2 / 3 + x[2] ** 2 + x[1] / 2,
        robust=[
            lambda x, w, y, f: (
                (1 - x[1] ** 2 * w[1] ** 2) ** 2 - x[1] * w[1] ** 2 - x[2] ** 2 + x[2]
            )
        ],
        optimum=0.194466011,
        solution=[-0.75, -0.6180339888],
    ),
    Problem(
        name="watson_3",
        source="Watson 1983; Coope & Watson 1985, problem 3",
        start=[1, 1, 1],
        set=Box([0], [1]),
        objective=lambda x, w, y, f: x[1] ** 2 + x[2] ** 2 + x[3] ** 2,
        robust=[
            lambda x, w, y, f: (
                x[1] + x[2] * f.exp(x[3] * w[1]) + f.exp(2 * w[1]) - 2 * f.sin(4 * w[1])
            )
        ],
        optimum=5.33468728,
        solution=[-0.2133125775, -1.36145045, 1.8535473278],
    ),
    # A linear program in x, which the nominal constraint alone leaves unbounded.
    Problem(
        name="watson_4_n3",
        source="Watson 1983; Coope & Watson 1985, problem 4, n=3",
        start=[0, 0, 0],
        set=Box([0], [1]),
        objective=lambda x, w, y, f: x[1] + x[2] / 2 + x[3] / 3,
        robust=[lambda x, w, y, f: f.tan(w[1]) - x[1] - x[2] * w[1] - x[3] * w[1] ** 2],
        optimum=0.649042093,
        solution=[0.0890944145, 0.4230594523, 1.0452538578],
    ),
    # Degenerate: at the worst corner a bound on w has a zero multiplier.
    Problem(
        name="watson_7",
        source="Watson 1983; Coope & Watson 1985, problem 7",
        start=[2, -1, 1],
        bounds=each(3, -1000, 1000),
        set=Box([0, 0], [1, 1]),
        objective=lambda x, w, y, f: x[1] ** 2 + x[2] ** 2 + x[3] ** 2,
        robust=[
            lambda x, w, y, f: (
                x[1] * (w[1] + w[2] ** 2 + 1)
                + x[2] * (w[1] * w[2] - w[2] ** 2)
                + x[3] * (w[1] * w[2] + w[2] ** 2 + w[2])
                + 1
            )
        ],
        optimum=1.0,
        solution=[-1.0, 0.0, 0.0],
    ),
    # Every point with |w₁| = |w₂| is a worst case.
    Problem(
        name="watson_9",
        source="Watson 1983; Coope & Watson 1985, problem 9",
        start=[0] * 6,
        bounds=each(6, -1000, 1000),
        set=Box([-1, -1], [1, 1]),
        objective=lambda x, w, y, f: -4 * x[1] - 2 * (x[4] + x[6]) / 3,
        robust=[
            lambda x, w, y, f: (
                x[1]
                + x[2] * w[1]
                + x[3] * w[2]
                + x[4] * w[1] ** 2
                + x[5] * w[1] * w[2]
                + x[6] * w[2] ** 2
                - 3
                - (w[1] ** 2 - w[2] ** 2) ** 2
            )
        ],
        optimum=-12.0,
        solution=[3.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    ),
    # There is a second local minimum, −3.640576.
    Problem(
        name="price_coope_S3",
        source="Price & Coope 1996, problem S, p=3" + RECALLED,
        start=[1, -1, 1, -1],
        set=Box([0, 0, 0], [2, 2, 2]),
        objective=lambda x, w, y, f: x[1] * x[2] + x[2] * x[3] + x[3] * x[4],
        robust=[_price_coope_s],
        optimum=-3.67429827,
        solution=[0.8941328033, -1.2906156437, 1.2357901174, -0.7488216775],
    ),
    # Each of four peaks is a worst case.
    Problem(
        name="price_coope_T3",
        source="Price & Coope 1996, problem T, p=3" + RECALLED,
        start=[1, 1, 1, 0],
        set=Box([-3, -3, -3], [3, 3, 3]),
        objective=lambda x, w, y, f: sum(x[k] ** 2 - x[k] for k in range(1, 5)),
        robust=[_price_coope_t],
        optimum=-0.898308285,
        solution=[0.659445692] * 4,
    ),
    # Many maxima of almost one height. Local minima lie close by, at −3.481920 and −3.478738.
    Problem(
        name="price_coope_U",
        source="Price & Coope 1996, problem U" + RECALLED,
        start=[1.17, 1.18, 1.14, 0.41],
        set=Box([-1] * 6, [1] * 6),
        objective=lambda x, w, y, f: sum(x[k] ** 2 / 10 - x[k] for k in range(1, 5)),
        robust=[_price_coope_u],
        optimum=-3.48309669,
        solution=[1.1732943179, 1.1796757295, 1.1422792343, 0.4121388767],
        tolerance=0.002,
    ),
    # Any x₁ is optimal, and the worst case follows it.
    Problem(
        name="mitsos_H",
        source="Mitsos 2009, problem H",
        start=[0.3, 1],
        bounds={1: (0, 1), 2: (-1000, 1000)},
        set=Box([-1], [1]),
        objective=lambda x, w, y, f: x[2],
        robust=[lambda x, w, y, f: -((x[1] - w[1]) ** 2) - x[2]],
        optimum=0.0,
        solution=[9.1216e-06, 0.0],
    ),
    # Nearly a step: the exponent goes up to 240.
    Problem(
        name="mitsos_DP",
        source="Mitsos 2009, problem DP",
        start=[1],
        bounds={1: (0, 6)},
        set=Box([2], [6]),
        objective=lambda x, w, y, f: 10 - x[1],
        robust=[lambda x, w, y, f: w[1] ** 2 / (1 + f.exp(-40 * (x[1] - w[1]))) + x[1] - w[1] - 2],
        optimum=8.0,
        solution=[2.0],
    ),
    # The square root has no derivative at w = 0.
    Problem(
        name="tichatschke_nebeling",
        source="Tichatschke & Nebeling 1988" + RECALLED,
        start=[0, 0.1],
        bounds={1: (-1, 1), 2: (0, 0.2)},
        set=Box([0], [1]),
        objective=lambda x, w, y, f: (x[1] - 2) ** 2 + (x[2] - 0.2) ** 2,
        robust=[
            lambda x, w, y, f: 5 * f.sin(pi * f.sqrt(w[1])) / (1 + w[1] ** 2) * x[1] ** 2 - x[2]
        ],
        optimum=3.22117504,
        solution=[0.2052367736, 0.2],
    ),
    # The worst case lies inside the interval.
    Problem(
        name="leyffer",
        source="Leyffer et al. 2020, two-variable example",
        start=[0, 0],
        bounds=each(2, 0, None),
        set=Box([0.25], [2]),
        objective=lambda x, w, y, f: (x[1] - 4) ** 2 + (x[2] - 1) ** 2,
        robust=[lambda x, w, y, f: x[1] * f.sqrt(w[1]) - x[2] * w[1] - 2],
        optimum=0.531576905,
        solution=[3.5184596743, 1.54744481],
    ),
]
