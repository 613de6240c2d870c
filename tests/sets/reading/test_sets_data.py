"""Labelled data gives the same set however it is laid out, or an error that names the cause."""

import io
import logging
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from pyomo_robust.errors import RobustModelError
from pyomo_robust.sets import Ball, Box, Budget, Ellipsoid, Polytope, Scenarios


def demand(*keys, **options):
    m = pyo.ConcreteModel()
    m.d = pyo.Param(keys or ["north", "south"], initialize=100, mutable=True, **options)
    return m


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def tops(uncertainty):
    return pytest.approx(np.max([p.region.upper for p in uncertainty.pieces()], axis=0).tolist())


@pytest.fixture
def warnings(caplog):
    caplog.set_level(logging.WARNING, "pyomo.robust")
    return caplog


TABLES = {
    "case and spaces": csv("\ufeffSouth , NORTH\n480,33\n520,28\n"),
    "names": csv("d[south],D[ North ]\n480,33\n520,28\n"),
    "other columns": csv(",day,south,north,\n0,Mon,480,33,\n1,Tue,520,28,\n"),
    "empty rows": csv("south,north\n,\n480,33\n520,28\n,\n"),
    "text": csv("south,north\n480, 33\n5.2e2,28\n", dtype=str),
    "nullable": csv("south,north\n480,33\n520,28\n").convert_dtypes(),
    "on the rows": csv("site,a,b,c\nSouth,480,520,500\nNorth,33,28,30\n", index_col=0),
    "on the rows, square": csv("site,a,b\nsouth,480,520\nnorth,33,28\n", index_col=0),
    "in the first column": csv("site,a,b\nsouth,480,520\nnorth,33,28\n"),
    "in the last column": csv("a,b,site\n480,520,south\n33,28,north\n"),
    "no header": csv("33,480\n28,520\n", header=None),
    "lists by name": {"south": [480, 520], "North": [33, 28]},
    "to_dict": csv("south,north\n480,33\n520,28\n").to_dict(),
    "records": [{"south": 480, "north": 33}, {"North": 28, "South": 520, "day": "Tue"}],
    "pairs": {("south", 1): 480, ("south", 2): 520, ("north", 2): 28, ("north", 1): 33},
    "named fields": np.genfromtxt(["south north", "480 33", "520 28"], names=True),
    "masked row": np.ma.masked_equal([[33, 480], [9999, 9999], [28, 520]], 9999),
}


@pytest.mark.parametrize("make", [Scenarios, Box.from_samples])
@pytest.mark.parametrize("form", TABLES)
def test_tables(make, form, warnings):
    m = demand()
    assert tops(make(m.d, TABLES[form])) == [33, 520]
    assert not warnings.messages


@pytest.mark.parametrize(
    "keys, labels",
    [
        ([2030, 2040], ["2040", "2030.0"]),
        (["2030", "2040"], [2040, 2030.0]),
        ([("a", 1), ("a", 2)], ["(A, 2)", "a,1"]),
        (["a", "A"], ["A", "a"]),
        ([0, 1], ["1", "0"]),
    ],
)
def test_labels_of_another_type(keys, labels):
    m = demand(*keys)
    for widths in (dict(zip(labels, [2, 1])), pd.Series([2, 1], labels)):
        assert tops(Box(m.d, half_width=widths)) == [101, 102]
    assert tops(Box(m.d, half_width=pd.DataFrame([[2, 1]], columns=labels))) == [101, 102]
    assert tops(Box(m.d, half_width=pd.DataFrame({"width": [2, 1]}, labels))) == [101, 102]


@pytest.mark.parametrize(
    "covariance",
    [
        csv("south,north\n400,10\n10,4\n"),
        csv(",South,North\nnorth,10,4\nsouth,400,10\n"),
        csv("south,400,10\nnorth,10,4\n", header=None, index_col=0).set_axis([0, 1], axis=1),
        {"south": [400, 10], "north": [10, 4]},
    ],
)
def test_covariances(covariance):
    m = demand()
    assert tops(Ellipsoid(m.d, covariance=covariance)) == [102, 120]


def test_sides_follow_the_labels_of_the_rows():
    m = demand()
    A = csv("row,south,north\nP,1,0\nQ,0,1\nR,-1,-1\n", index_col=0)
    for matrix in (A, A.T):
        assert tops(Polytope(m.d, matrix, {"r": 0, "q ": 7, "p": 8})) == [7, 8]
    with pytest.raises(RobustModelError, match="'P', 'Q', 'R'.*'r', 'q', 'x'"):
        Polytope(m.d, A, {"r": 0, "q": 7, "x": 8})


def test_labels_that_match_nothing_go_by_position_with_one_warning(warnings):
    m = demand()
    U = Scenarios(m.d, csv("N,S\n33,520\n"))
    assert tops(U) == tops(U).expected == [33, 520]
    (message,) = warnings.messages
    assert "'N', 'S'" in message and "in order" in message


def test_numbered_scenarios_are_not_taken_for_parameters(warnings):
    m = demand(1, 2)
    assert tops(Scenarios(m.d, {1: [33, 480], 2: [28, 520]})) == [33, 520]
    assert len(warnings.messages) == 1
    assert tops(Scenarios(m.d, {2: [480, 520, 0], 1: [33, 28, 0]})) == [33, 520]


def test_default_numbers_are_labels_only_for_an_index_from_zero():
    m, late = demand(0, 1, 2), demand(1, 2)
    assert tops(Box([m.d[2], m.d[1]], half_width=pd.Series([5, 6, 7]))) == [107, 106]
    assert tops(Box(late.d, half_width=pd.Series([5, 6]))) == [105, 106]
    with pytest.raises(RobustModelError, match=r"shape \(1, 3\)"):
        Box.from_samples(late.d, csv("28,480,1\n", header=None))


MISREAD = [
    (csv("north;south\n28;480\n"), "sep=';'"),
    (csv("north\tsouth\n28\t480\n"), r"sep='\\t'"),
    (csv("north;south\n28,5;480\n", sep=";"), "'28,5' in row 0, column 'north'.*decimal"),
    (csv("Demand,\nnorth,south\n28,480\n"), "skiprows"),
    (csv("north,south\n28,480\n31,\n"), "missing.* row 1, column 'south'"),
    (csv("north,south\n28,480\n31,\n").convert_dtypes(), "missing.* row 1, column 'south'"),
    (np.ma.masked_equal([[28, 480], [31, -1]], -1), "masked.* row 1, column 1"),
    (csv("north,sout\n28,480\n"), r"none for 'd\[south\]'.*'north', 'sout'"),
    ({"north": [1, 2], "sout": [3, 4]}, r"none for 'd\[south\]'.*'north', 'sout'"),
    (csv("north,south,north\n28,480,29\n"), "repeated.*'north', 'north.1'"),
    (csv("north,south,North\n28,480,29\n"), "repeated.*'north', 'North'"),
    (csv("a,b,c\n1,2,3\n"), "'a', 'b', 'c'"),
]


@pytest.mark.parametrize("data, message", MISREAD)
def test_errors_name_the_place_and_the_cause(data, message):
    m = demand()
    with pytest.raises(RobustModelError, match=message):
        Box.from_samples(m.d, data)


def test_percentages():
    m, plain, percent = demand(units=pyo.units.W), demand(), pyo.units.percent
    m.share = pyo.Param(initialize=10, units=percent, mutable=True)
    assert tops(Box(m.d, relative=10 * percent)) == tops(Box(m.d, relative=m.share)).expected
    assert tops(Box(m.d, relative=m.share)) == [110, 110]
    assert tops(Budget(m.d, 10, 50 * percent)) == [105, 105]
    assert tops(Ball(plain.d, radius=10 * percent)) == [100.1, 100.1]
    assert tops(Box(m.share, half_width=2 * percent)) == [12]
    with pytest.raises(RobustModelError, match="`relative`"):
        Box(m.d, half_width=10 * percent)
    with pytest.raises(RobustModelError, match="has units"):
        Box(m.d, relative=10 * pyo.units.W)


@pytest.mark.parametrize("kind", [Box, Ellipsoid])
def test_samples_on_an_abstract_model(kind):
    data = csv("day,South,north\nMon,480,33\nTue,520,28\nWed,490,29\n")
    a = pyo.AbstractModel()
    a.sites = pyo.Set()
    a.d = pyo.Param(a.sites, mutable=True, default=1)
    a.U = kind.from_samples(a.d, data)
    m = pickle.loads(pickle.dumps(a.create_instance({None: {"sites": {None: ["north", "south"]}}})))
    assert tops(m.U) == tops(kind.from_samples(m.d, data)).expected
