"""Min-max problems: Chebyshev approximation, and objectives whose worst case counts."""

from math import pi

from pyomo_robust.examples.sip.problem import (
    RECALLED,
    Box,
    Problem,
    both_signs,
    each,
)

PROBLEMS = [
    Problem(
        name="oet_2",
        source="Oettershagen 1982; CUTEst OET2",
        start=[0, 0, 0],
        set=Box([-0.5], [0.5]),
        objective=lambda x, w, y, f: x[3],
        robust=both_signs(lambda x, w, y, f: 1 / (1 + w[1]) - x[1] * f.exp(w[1] * x[2]), 3),
        optimum=0.0871596451,
        solution=[1.0528553637, -1.1941667339, 0.0871596451],
    ),
    # A badly conditioned fit, whose error peaks five times.
    Problem(
        name="oet_6",
        source="Oettershagen 1982; CUTEst OET6",
        start=[0] * 5,
        set=Box([-0.5], [0.5]),
        objective=lambda x, w, y, f: x[5],
        robust=both_signs(
            lambda x, w, y, f: (
                1 / (1 + w[1]) - x[1] * f.exp(w[1] * x[3]) - x[2] * f.exp(w[1] * x[4])
            ),
            5,
        ),
        optimum=0.00206977434,
        solution=[0.0980794864, 0.9016483544, -4.0702587157, -0.6490304949, 0.0020697743],
    ),
    Problem(
        name="floudas_stein_chebyshev",
        source="Floudas & Stein 2007, Chebyshev example" + RECALLED,
        start=[0, 0, 0, 1],
        set=Box([0], [1]),
        objective=lambda x, w, y, f: x[4],
        robust=both_signs(
            lambda x, w, y, f: f.sin(pi * w[1]) - x[1] - x[2] * w[1] - x[3] * w[1] ** 2, 4
        ),
        optimum=0.028004798,
        solution=[-0.028004798, 4.0, -4.0, 0.028004798],
    ),
    # There is a second local minimum, 0.
    Problem(
        name="minmax_mwp3",
        source="Marzat, Walter & Piet-Lahanier 2013, f3",
        start=[-1, 1],
        bounds=each(2, -5, 5),
        set=Box([-3, -3], [3, 3]),
        objective=lambda x, w, y, f: (
            x[1] ** 4 * w[2]
            + 2 * x[1] ** 3 * w[1]
            - x[2] ** 2 * w[2] * (w[2] - 3)
            - 2 * x[2] * (w[1] - 3) ** 2
        ),
        worst_case=True,
        optimum=-2.4687753,
        solution=[-1.1806738082, 0.9128278766],
    ),
    # The start lies on a plateau of height 0.061529.
    Problem(
        name="minmax_mwp11",
        source="Marzat, Walter & Piet-Lahanier 2013, f11",
        start=[5],
        bounds={1: (0, 10)},
        set=Box([0], [10]),
        objective=lambda x, w, y, f: (
            f.cos(f.sqrt(x[1] ** 2 + w[1] ** 2)) / (10 + f.sqrt(x[1] ** 2 + w[1] ** 2))
        ),
        worst_case=True,
        optimum=0.0424881123,
        solution=[7.0441463339],
    ),
    Problem(
        name="minmax_mwp12",
        source="Marzat, Walter & Piet-Lahanier 2013, f12",
        start=[0, 0.5],
        bounds={1: (-0.5, 0.5), 2: (0, 1)},
        set=Box([0, 0], [10, 10]),
        objective=lambda x, w, y, f: (
            100 * (x[2] - x[1] ** 2) ** 2
            + (1 - x[1]) ** 2
            - w[1] * (x[1] + x[2] ** 2)
            - w[2] * (x[1] ** 2 + x[2])
        ),
        worst_case=True,
        optimum=0.25,
        solution=[0.5, 0.25],
    ),
    # The circle touches the curve seven times.
    Problem(
        name="enclosing_circle",
        source="Mehrotra & Papp 2014, circle round an epicycloid" + RECALLED,
        start=[1, 0.5],
        set=Box([0], [4 * pi]),
        objective=lambda x, w, y, f: (
            (4.5 * f.cos(w[1]) - f.cos(4.5 * w[1]) - x[1]) ** 2
            + (4.5 * f.sin(w[1]) - f.sin(4.5 * w[1]) - x[2]) ** 2
        ),
        worst_case=True,
        optimum=30.25,
        solution=[0.0, 0.0],
    ),
    # The bounds keep x where the set is a single interval.
    Problem(
        name="gsip_sainz_1",
        source="Sainz et al. 2008, constrained problem 1",
        start=[-0.2],
        bounds={1: (-0.54, 0)},
        set=Box([-3.14], lambda x: [x[1] * (x[1] + 6.28)]),
        objective=lambda x, w, y, f: (f.cos(w[1]) + f.cos(2 * w[1] + x[1])) ** 2,
        worst_case=True,
        optimum=0.00858664802,
        solution=[-0.4370816946],
    ),
]
