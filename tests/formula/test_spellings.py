import re

import pytest
from support import EXTENDED

import ife

DATA = EXTENDED.head(100).rename(columns={"x1": "x", "b": "D", "c": "size", "period": "year"})


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("L.x", "L(x)"),
        ("l2.x", "L(x,2)"),
        ("L(1/4).x", "L(x,1:4)"),
        ("F.x", "L(x,-1)"),
        ("D.size", "diff(size)"),
        ("LD2.x", "L(diff(diff(x)))"),
        ("S4.x", "diff(x,4)"),
        ("exp(L.x)", "exp(L(x))"),
        ("i.g##c.x", "C(g)*x"),
        ("ib3.year", "C(year, Treatment(3))"),
        ("c.x#c.x", "I(x**2)"),
        ("1.D", "I(D == 1)"),
        ("I((x+1)^2)", "I((x+1)**2)"),
        ("I(size^2)", "I(size**2)"),
        ("i(year, ref = 3)", "C(year, Treatment(3))"),
        ("i(year, D, 3)", "D:C(year, Treatment(3))"),
        ("as.factor(g)", "C(g)"),
        ("relevel(factor(g), ref='b')", "C(g, Treatment('b'))"),
        ("l(x,1:2)", "L(x,1:2)"),
        ("plm::lag(x,2)", "L(x,2)"),
        ("lead(x,2)", "L(x,-2)"),
        ("ifelse(x > 0, 1, 0)", "np.where(x > 0, 1, 0)"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out", "ignore:The reference level keeps")
def test_terms_get_our_spelling_which_works(theirs, ours):
    i = 3  # noqa: F841 (a loop's leftover must not hide the advice)
    with pytest.raises(ife.IFEError, match=re.escape(f"rite `{ours}`")):
        ife.IFE.from_formula(f"y ~ {theirs} | unit + year", DATA)
    assert ife.IFE.from_formula(f"y ~ {ours} | unit + year", DATA)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("D | unit + year | x ~ z", "D + [x ~ z] | unit + year"),
        ("1 | unit + year | x ~ z | factors(1)", "[x ~ z] | unit + year | factors(1)"),
        ("D | unit + year | (x ~ z)", "D + [x ~ z] | unit + year"),
        ("D (x = z v) | unit + year", "D + [x ~ z + v] | unit + year"),
        ("D*[x ~ z] | unit + year", "D + [x + D:x ~ z + D:z] | unit + year"),
        ("[x ~ z]:D | unit + year", "[D:x ~ D:z] | unit + year"),
    ],
)
def test_instruments_get_our_spelling(theirs, ours):
    for kind in (ife.IFE, ife.IFEIV):
        with pytest.raises(ife.IFEError, match=re.escape(f"Write `y ~ {ours}`")):
            kind.from_formula(f"y ~ {theirs}", DATA)


def test_the_users_own_names_come_first():
    def lead(values):
        return 2 * values

    for term in ("lead(x)", "D.astype(float)", "x.map(lambda d: d.real)", "I(D ^ (x > 0))"):
        assert ife.IFE.from_formula(f"y ~ {term} | unit + year", DATA).exog_names == [term]
    with pytest.raises(ife.IFEError, match=r"Write \*\* instead"):
        ife.IFE.from_formula("y ~ I(year ^ unit) | unit + year", DATA)
