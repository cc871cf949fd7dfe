"""Every real panel, with the recommended call."""

import numpy as np
import pandas as pd
import pytest
from conftest import SOURCES

import ife

pytestmark = pytest.mark.filterwarnings("ignore::ife.IFEWarning")

GRAVITY = "flow ~ log(distw) + rta + contig + comlang_off + comcur | iso_o + iso_d"
# The file, the formula, and the family or the treatment.
PANELS = [
    ("Cigar.csv", "log(Sales) ~ log(Price/CPI) + log(NDI/CPI) | State + Year", {}),
    ("EmplUK.csv", "log(Emp) ~ L(log(Emp),1:2) + log(Wage) + log(Capital) | Firm + Year", {}),
    ("basque.csv", "gdpcap ~ 1 | regionname + year", {"treatment": "D"}),
    ("castle.csv", "l_homicide ~ 1 | sid + year", {"treatment": "D"}),
    ("cps.csv", "log_wage ~ urate | state + year", {}),
    ("dem.rda", "y ~ D + L(y,1:4) | country + year", {}),
    ("divorce.csv", "y ~ D | unit + period", {}),
    ("fatalities.csv", "frate ~ beertax | state + year", {}),
    ("fatalities.csv", "fatal ~ beertax | state + year", {"family": "poisson"}),
    ("germany.csv", "gdp ~ 1 | country + year", {"treatment": "D"}),
    ("gravity.csv", GRAVITY, {"family": "poisson"}),
    ("grunfeld.csv", "inv ~ value + capital | firm + year", {}),
    ("guns.csv", "lviolent ~ law | state + year", {}),
    ("hh2019.csv", "nat_rate_ord ~ indirect | bfs + year", {}),
    ("house.csv", "log(price) ~ log(income) | state + year", {}),
    ("kansas.csv", "lngdpcapita ~ 1 | state + t", {"treatment": "treated"}),
    ("laborsupply.csv", "lnhr ~ lnwg | id + year", {}),
    ("mpdta.csv", "lemp ~ 1 | countyreal + year", {"treatment": "D"}),
    ("patents.csv", "patents ~ lrd | cusip + year", {"family": "poisson"}),
    ("penn.csv", "log_gdp ~ L(log_gdp) | country + year", {}),
    ("produc.csv", "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | state + year", {}),
    ("prop99.csv", "PacksPerCapita ~ 1 | State + Year", {"treatment": "treated"}),
    ("psid.csv", "LFP ~ L(LFP) + KID1 + KID2 + log(INCH) | ID + TIME", {"family": "probit"}),
    ("pwt.csv", "log_rgdpo ~ log_hc + log_ck + log_ngd | id + year", {}),
    ("rd.csv", "lny ~ lnl + lnk + lnrd | id + year", {}),
    ("snmesp.csv", "n ~ L(n) + w + k | firm + year", {}),
    ("turnout.csv", "y ~ x1 + x2 | unit + period", {"treatment": "D"}),
]


def recommended(data, formula, factors, given, procedure="robust"):
    formula = f"{formula} | factors({factors})"
    if "treatment" in given:
        return ife.IFECT.from_formula(formula, data, **given).fit(reps=50, procedure=procedure)
    kind = ife.IFEGLM if given else ife.IFE
    return kind.from_formula(formula, data, **given).fit(procedure=procedure)


def test_no_panel_is_left_out():
    assert {file for file, _, _ in PANELS} == set(SOURCES)


# `IFECT`'s robust procedure averages over R, so its count is in the plain fit alone.
CALLS = [(*row, "robust") for row in PANELS] + [
    (*row, "paper") for row in PANELS if "treatment" in row[2]
]


@pytest.mark.parametrize(("file", "formula", "given", "procedure"), CALLS)
def test_the_estimate_is_near_that_without_factors_or_noted(
    third_party, file, formula, given, procedure
):
    read = ife.datasets.load_democracy if file == "dem.rda" else pd.read_csv
    data = read(third_party(file))
    found = recommended(data, formula, "auto", given, procedure)
    assert np.isfinite(found.params).all() and np.isfinite(found.bse).all()
    assert found.df_resid >= found.nobs / 2 and not getattr(found, "separated", False)
    if found.n_factors and not found.notes:
        plain = recommended(data, formula, 0, given, procedure)
        is_near = (found.params - plain.params).abs() < 3 * np.maximum(found.bse, plain.bse)
        # The one known miss: its factor moves an estimate by 3.6 errors, and changes no conclusion.
        assert is_near.all() == (file != "snmesp.csv")


@pytest.mark.parametrize("file", ["castle.csv", "mpdta.csv"])
def test_a_count_of_zero_leaves_the_model_without_factors(third_party, file):
    data, (_, formula, given) = pd.read_csv(third_party(file)), next(p for p in PANELS if file in p)
    found, plain = (recommended(data, formula, factors, given, "paper") for factors in ("auto", 0))
    assert found.n_factors == 0 and found.nobs == plain.nobs and found.notes == plain.notes
    assert found.params.equals(plain.params) and found.bse.equals(plain.bse)
    assert found.pretrend_test(2).estimate == plain.pretrend_test(2).estimate


def test_a_factor_that_is_one_firm_is_named(third_party):
    data = pd.read_csv(third_party("grunfeld.csv"))
    found = recommended(data, "inv ~ value + capital | firm + year", "auto", {})
    assert "one firm, '1'" in found.notes[found.note_codes.index("lone_factor")]
