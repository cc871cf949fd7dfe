"""The adjustment for few or unequal clusters, and the mending of indefinite covariances."""

import numpy as np
import pytest
from linearmodels.panel import PanelOLS
from numpy.testing import assert_allclose
from scipy import stats
from support import dummies, fit, model

import ife
from ife.inference.covariance import mended
from ife.simulation import Persistent


def draw(missing):
    data = Persistent(24, 10, 1, 0.5, missing, clusters=(9, 5, 3, 2, 2, 1, 1, 1)).draw()
    return data.assign(z=data["x"] ** 2, w=1 + data["period"] % 3, spell=data["period"] // 2)


def two_way_slope(rows):
    design = np.column_stack([rows["x"], dummies(rows["unit"]), dummies(rows["period"])])
    return np.linalg.lstsq(design, rows["y"], rcond=1e-10)[0][0]


DATA = draw(0.2)
FIXED = "y ~ x + z | unit + period"


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", ["unit", "cluster", "period", "spell"])
def test_adjusted_clusters_are_the_jackknife(groups, weights, missing):
    def slopes(rows):
        design = np.column_stack([rows[["x", "z"]], dummies(rows["unit"]), dummies(rows["period"])])
        root = np.sqrt(rows[weights].to_numpy()) if weights else np.ones(len(rows))
        return np.linalg.lstsq(design * root[:, None], rows["y"] * root, rcond=1e-10)[0][:2]

    def ours(leverage):
        keywords = {"groups": groups, "leverage": leverage}
        built = model(FIXED, data, weights=weights)
        return built.fit(cov_type="cluster", cov_kwds=keywords).cov_params().to_numpy()

    data = draw(missing)
    labels = data[groups].unique()
    moves = np.array([slopes(data[data[groups] != label]) for label in labels]) - slopes(data)
    jackknife = moves.T @ moves * (1 - 1 / len(labels))
    if not missing:
        assert_allclose(ours(True), jackknife, rtol=1e-6)
    # The other units' effects are not fitted again, which matters only with missing cells.
    gaps = [np.abs(np.diag(ours(leverage) - jackknife)) for leverage in (True, False)]
    assert (gaps[0] < 0.1 * gaps[1]).all()


@pytest.mark.parametrize("cell", ["unit // 6 * 100 + period", "unit * 100 + period // 4"])
def test_clusters_that_cut_across_units_and_periods_are_near_the_jackknife(cell):
    data = draw(0).eval(f"cell = {cell}")
    slopes = [two_way_slope(data[data["cell"] != label]) for label in data["cell"].unique()]
    jackknife = np.linalg.norm(slopes - two_way_slope(data)) * np.sqrt(1 - 1 / len(slopes))
    found = fit("y ~ x | unit + period", data, procedure="robust", cov_kwds={"groups": "cell"})
    assert found.bse["x"] == pytest.approx(jackknife, rel=0.02)


def test_adjusted_clusters_take_the_t_law_everywhere():
    found = fit(FIXED, DATA, procedure="robust", cov_kwds={"groups": "cluster"})
    p_values = 2 * stats.t.sf(np.abs(found.tvalues), 7)
    assert_allclose(found.pvalues, p_values)
    assert_allclose(found.conf_int()[1], found.params + stats.t.isf(0.025, 7) * found.bse)
    assert found.delta_method(lambda b: b["z"])["p_value"].item() == pytest.approx(p_values[1])
    for test in (found.t_test("z"), found.f_test("z"), found.wald_test("z")):
        assert float(test.pvalue) == pytest.approx(p_values[1])
    assert found.wald_test_terms().table.loc["z", "pvalue"] == pytest.approx(p_values[1])
    text = " ".join(str(found.summary()).split())
    assert "P>|t|" in text and "7 degrees of freedom" in text
    assert not found.get_robustcov_results("robust").use_t
    assert found.get_robustcov_results("cluster").df_resid_inference == 23


def test_f_and_t_tests_count_clusters():
    with pytest.warns(ife.IFEWarning, match="only 8 clusters"):
        found = fit(FIXED, DATA, cov_type="cluster", cov_kwds={"groups": "cluster"})
    assert found.f_test("x").df_denom == found.t_test("x", use_t=True).df_denom == 7
    assert_allclose(found.pvalues, 2 * stats.norm.sf(np.abs(found.tvalues)))
    plain = fit(FIXED, DATA, use_t=True)
    assert_allclose(plain.pvalues, 2 * stats.t.sf(np.abs(plain.tvalues), plain.df_resid))


def test_mending_spares_the_sound_part():
    covariance = np.array([[1, 0.9, 3, 0], [0.9, 1, -3, 0], [3, -3, 4, 1], [0, 0, 1, -2.0]])
    order = np.array([3, 2, 0, 1])
    shuffled = covariance[np.ix_(order, order)]
    found = mended(shuffled, np.full(4, 7.0), np.argsort(order))
    found = found[np.ix_(*[np.argsort(order)] * 2)]
    assert_allclose(found[:2, :2], covariance[:2, :2])
    assert_allclose(np.diag(found), [1, 1, 4, 7])
    assert np.linalg.eigvalsh(found).min() > 0


def test_two_way_clusters_beside_many_dummies_keep_a_sound_variance():
    data = Persistent(60, 24, 0, missing=0).draw()
    data = data.assign(region=data["unit"] % 4, cell=data["unit"] % 4 * 100 + data["period"])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "period"]}}
    with pytest.warns(ife.IFEWarning) as caught:
        many = fit("y ~ C(region):C(period) + x | unit + period", data, **options)
    assert any("negative eigenvalues" in str(warning.message) for warning in caught)
    with pytest.warns(ife.IFEWarning, match="disconnected"):
        absorbed = model("y ~ x | unit + cell", data, time="cell").fit(**options)
    # The two differ only in the degrees of freedom that the dummies take.
    assert many.bse["x"] == pytest.approx(absorbed.bse["x"] * np.sqrt(1439 / 1370), rel=1e-3)


def test_driscoll_kraay_and_other_spellings():
    data = Persistent(24, 30, 1, 0.5).draw()
    peer = PanelOLS.from_formula(
        "y ~ x + EntityEffects + TimeEffects", data.set_index(["unit", "period"])
    )
    formula, options = "y ~ x | unit + period", {"debiased": False, "count_effects": False}
    expected = peer.fit(cov_type="kernel", bandwidth=3, auto_df=False, **options).std_errors
    found = fit(formula, data, cov_type="hac-groupsum", cov_kwds={"maxlags": 3})
    assert_allclose(found.bse, expected * np.sqrt(found.nobs / found.df_resid), rtol=1e-8)
    expected = peer.fit(cov_type="robust", auto_df=False, **options).std_errors
    assert_allclose(fit(formula, data, cov_type="HC0").bse, expected, rtol=1e-8)
    for theirs, ours in {"clustered": "cluster", "unadjusted": "nonrobust"}.items():
        assert fit(formula, data, cov_type=theirs).bse.equals(fit(formula, data, cov_type=ours).bse)
