"""Design centring, portfolios, and problems with states."""

from math import pi

from pyomo_robust.examples.sip.problem import (
    RECALLED,
    Ball,
    Box,
    Formula,
    Problem,
    each,
)

# A region between a parabola and two lines, in which the set itself must lie.
_CONTAINER: list[Formula] = [
    lambda x, w, y, f: -w[1] - w[2] ** 2,
    lambda x, w, y, f: w[1] / 4 + w[2] - 3 / 4,
    lambda x, w, y, f: -w[2] - 1,
]

PROBLEMS = [
    # Here and below, x₂ ≤ 1 is an addition: it cuts off an unbounded part of the container.
    Problem(
        name="design_centre_ellipse",
        source="Stein & Still 2003; MacMPEC design-cent-2",
        start=[0, 0, 1, 1],
        bounds={2: (None, 1), 3: (0, None), 4: (0, None)},
        set=Ball([0, 0], 1),
        objective=lambda x, w, y, f: -pi * x[3] * x[4],
        robust=[
            lambda x, w, y, f: -(x[1] + x[3] * w[1]) - (x[2] + x[4] * w[2]) ** 2,
            lambda x, w, y, f: (x[1] + x[3] * w[1]) / 4 + (x[2] + x[4] * w[2]) - 3 / 4,
            lambda x, w, y, f: -(x[2] + x[4] * w[2]) - 1,
        ],
        optimum=-3.48381566,
        solution=[2.0126638566, -0.4997406924, 2.2167163114, 0.5002593076],
    ),
    Problem(
        name="gsip_design_centre_disc",
        source="Stein & Still 2003; MacMPEC design-cent-1",
        start=[0, 0, 1],
        bounds={2: (None, 1), 3: (0, None)},
        set=Ball(lambda x: [x[1], x[2]], lambda x: x[3]),
        objective=lambda x, w, y, f: -pi * x[3] ** 2,
        robust=_CONTAINER,
        optimum=-1.86064735,
        solution=[0.7485725141, -0.2304141083, 0.7695858917],
    ),
    # A whole edge of the box touches the container.
    Problem(
        name="gsip_design_centre_box",
        source="Stein & Still 2003; MacMPEC design-cent-4",
        start=[3, 0, 0, -1],
        bounds={2: (None, 1)},
        set=Box(lambda x: [x[3], x[4]], lambda x: [x[1], x[2]]),
        objective=lambda x, w, y, f: -(x[1] - x[3]) * (x[2] - x[4]),
        robust=_CONTAINER,
        plain=[lambda x, w, y, f: x[3] - x[1], lambda x, w, y, f: x[4] - x[2]],
        optimum=-3.07920144,
        solution=[3.6188021535, -0.1547005384, -0.0239322566, -1.0],
    ),
    Problem(
        name="portfolio_ellipsoid_10",
        source="Ben-Tal & Nemirovski 1999, portfolio, 10 assets" + RECALLED,
        start=[1] + [0] * 9,
        bounds=each(10, 0, None),
        set=Ball([0] * 10, 1.5),
        objective=lambda x, w, y, f: (
            -sum((1.15 + 0.005 * k + (220 * k) ** 0.5 / 600 * w[k]) * x[k] for k in range(1, 11))
        ),
        worst_case=True,
        plain=[lambda x, w, y, f: sum(x[k] for k in range(1, 11)) - 1],
        optimum=-1.15,
        solution=[0.1] * 10,
    ),
    Problem(
        name="romodel_portfolio",
        source="Wiebe & Misener 2021, portfolio",
        start=[0.2] * 5,
        bounds=each(5, 0, 1),
        set=Ball([0.1, 0.3, 0.5, 0.7, 0.4], 0.0005**0.5),
        objective=lambda x, w, y, f: -sum(w[k] * x[k] for k in range(1, 6)),
        worst_case=True,
        plain=[lambda x, w, y, f: sum(x[k] for k in range(1, 6)) - 1],
        optimum=-0.67763932,
        solution=[0.0, 0.0, 0.0, 1.0, 0.0],
    ),
    # Two worst cases, which is the hard case of a trust-region problem.
    Problem(
        name="houska_parabola",
        source="after Houska 2011, a disc above a parabola" + RECALLED,
        start=[1, 3],
        set=Ball([0, 0], 1),
        objective=lambda x, w, y, f: x[2],
        robust=[lambda x, w, y, f: (x[1] + w[1]) ** 2 - x[2] - w[2]],
        optimum=1.25,
        solution=[0.0, 1.25],
    ),
    # The square root has no derivative at w = ±1, and no value beyond.
    Problem(
        name="mitsos_d101",
        source="Mitsos 2009, a disc in a half ellipse",
        start=[0.1, 0.5, 0.2],
        bounds={1: (-1, 1), 2: (0, 2), 3: (0, 1)},
        set=Box([-1], [1]),
        objective=lambda x, w, y, f: -x[3],
        robust=[
            lambda x, w, y, f: (
                x[3] ** 2 - (w[1] - x[1]) ** 2 - (f.sqrt((1 - w[1] ** 2) / 0.3) - x[2]) ** 2
            )
        ],
        plain=[
            lambda x, w, y, f: x[2] - f.sqrt((1 - x[1] ** 2) / 0.3),
            lambda x, w, y, f: x[3] - x[2],
        ],
        optimum=-0.836660027,
        solution=[0.0, 0.8366600265, 0.8366600265],
    ),
    # There is a second local minimum, 8.391768.
    Problem(
        name="stuber_barton_1",
        source="Stuber & Barton 2015, example 1",
        start=[4],
        bounds={1: (0.5, 8)},
        set=Box([80], [120]),
        objective=lambda x, w, y, f: (
            (x[1] - 3.5) ** 4 - 5 * (x[1] - 3.5) ** 3 - 2 * (x[1] - 3.5) ** 2 + 15 * (x[1] - 3.5)
        ),
        robust=[lambda x, w, y, f: y[1] + f.cos(x[1] - w[1] / 90) - w[1]],
        state_start=[100],
        state_bounds={1: (68.8, 149.9)},
        equations=[
            lambda x, w, y, f: y[1] - (x[1] - x[1] ** 3 / 6 + x[1] ** 5 / 120) / f.sqrt(y[1]) - w[1]
        ],
        optimum=-7.8985525,
        solution=[2.9527511344],
    ),
    # The constraint's worst cases form a segment.
    Problem(
        name="leyffer_ellipsoid_state",
        source="a variant of Leyffer et al. 2020, with a state",
        start=[0, 0],
        bounds=each(2, 0, None),
        set=Ball([0, 0], 1),
        objective=lambda x, w, y, f: (x[1] - 4) ** 2 + (x[2] - 1 - 0.1 * w[2]) ** 2,
        worst_case=True,
        robust=[lambda x, w, y, f: x[1] * f.sqrt(1.125 + w[1]) - x[2] * (1.125 + w[1]) - 2],
        state_start=[0],
        equations=[lambda x, w, y, f: x[1] ** 2 - x[2] ** 2 * (1.125 + w[1]) - y[1]],
        optimum=0.647047667,
        solution=[3.4726594855, 1.5074204878],
    ),
]
