"""The evidence behind this package's advice on its options."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from ife.simulation.cell import Cell
from ife.simulation.designs import Autoregressive, Instrumented, Nonlinear, SelectedStatic, Static
from ife.simulation.experiments.paper import BANDWIDTHS
from ife.simulation.measures import Counts, Estimates, Measure, Rejections

PROCEDURES: dict[str, dict[str, Any]] = {
    "paper": {},
    "joint": {"additive": "joint"},
    "exact": {"additive": "joint", "xi": "exact"},
    "implied": {"additive": "joint", "feedback": "implied"},
    "joint, observed": {"additive": "joint", "curvature": "observed"},
    "implied, observed": {"additive": "joint", "feedback": "implied", "curvature": "observed"},
}


def _cell(name: str, procedure: str, design: Any, measure: Measure, draws: int = 500) -> Cell:
    return Cell({"design": name, "procedure": procedure}, design, measure, draws)


def _size() -> Iterator[Cell]:
    """The paper's procedure beside joint effects and the implied feedback correction."""
    dynamic = [(False, 0.3, 10), (False, 0.9, 10), (False, 0.9, 20)]
    for additive, beta, t_bar in [*dynamic, (True, 0.3, 40), (True, 0.6, 20), (True, 0.9, 40)]:
        design = Autoregressive(beta, t_bar, 0.2, additive=additive)
        name = f"AR{' + FE' if additive else ''}, beta {beta}, T {t_bar}"
        for procedure in ("paper", "joint", "implied", "implied, observed"):
            options = PROCEDURES[procedure]
            if "feedback" not in options:
                options = options | {"bandwidth": BANDWIDTHS[t_bar]}
            if additive or procedure != "joint":
                yield _cell(name, procedure, design, Estimates(options), 1000)
    for name, walk in (("Static, iid f", False), ("Static, random walk f", True)):
        for procedure in ("paper", "joint", "exact", "joint, observed"):
            measure = Estimates(PROCEDURES[procedure])
            yield _cell(name, procedure, SelectedStatic(walk), measure, 1000)


def _implied() -> Iterator[Cell]:
    """The implied correction with several lags, a treatment, and at high persistence."""
    base = Autoregressive(0.6, 40, 0.2, additive=True, treatment=0.5)
    two, four = (0.6, 0.2), (1.1, -0.25, 0.1, -0.05)
    designs = {
        "1 lag, 0.6": base,
        "2 lags, 0.8": replace(base, beta=two),
        "2 lags, 0.8, heteroskedastic": replace(base, beta=two, heteroskedastic=True),
        "2 lags, 0.8, T 20": replace(base, beta=two, t_bar=20),
        "4 lags, 0.9": replace(base, beta=four),
        "1 lag, 0.96": replace(base, beta=0.96),
        "1 lag, 0.96, no FE": replace(base, beta=0.96, additive=False),
        "1 lag, 0.9, T 10": replace(base, beta=0.9, t_bar=10),
    }
    for name, design in designs.items():
        for procedure in ("paper", "implied", "implied, observed"):
            yield _cell(name, procedure, design, Estimates(PROCEDURES[procedure]))


def _corrections() -> Iterator[Cell]:
    """A short static panel, weights that vary by cell, serial correlation, and the jackknife."""
    weighted, serial = Static(60, 30, 0.2, weighted=True), Static(120, 48, 0.2, errors="serial")
    cluster, observed = {"cov_type": "cluster"}, {"curvature": "observed"}
    with_serial, short = cluster | {"debias": ("b2", "b3", "serial")}, Static(120, 24, 0.4)
    dynamic = Autoregressive(0.3, 40, 0.2, additive=True)
    jackknife = Estimates(PROCEDURES["joint"], jackknife=True)
    for row in [
        ("static, T 24", "paper", short, Estimates()),
        ("static, T 24", "observed", short, Estimates(observed)),
        ("cell weights", "uncorrected", weighted, Estimates({"debias": False})),
        ("cell weights", "corrected", weighted, Estimates()),
        ("cell weights", "corrected, observed", weighted, Estimates(observed)),
        ("serial errors", "robust", serial, Estimates()),
        ("serial errors", "cluster", serial, Estimates(cluster)),
        ("serial errors", "cluster, serial", serial, Estimates(with_serial)),
        ("serial errors", "cluster, serial, observed", serial, Estimates(with_serial | observed)),
        ("AR + FE, beta 0.3, T 40", "joint, jackknife", dynamic, jackknife),
    ]:
        yield _cell(*row)


def _counting() -> Iterator[Cell]:
    """Every criterion for the number of factors, at the default upper bound."""
    joint = PROCEDURES["joint"]
    for name, design, truth, options in [
        ("AR 0.3, T 20", Autoregressive(0.3, 20, 0.2), 1, {}),
        ("AR 0.9, T 10", Autoregressive(0.9, 10, 0.2), 1, {}),
        ("AR 0.9, T 20", Autoregressive(0.9, 20, 0.2), 1, {}),
        ("AR 0.9, T 40", Autoregressive(0.9, 40, 0.2), 1, {}),
        ("AR + FE 0.6, T 40", Autoregressive(0.6, 40, 0.2, additive=True), 1, joint),
        ("AR + FE 0.9, T 20", Autoregressive(0.9, 20, 0.2, additive=True), 1, joint),
        ("AR 0.6, no factor", Autoregressive(0.6, 20, 0.2, strength=0), 0, {}),
        ("Static, balanced", Static(120, 24), 2, {}),
        ("Static, pattern 1", Static(120, 24, 0.4, 1, "fat-tailed"), 2, {}),
        ("Static, pattern 2", Static(120, 24, 0.4, 2, "both"), 2, {}),
        ("Static, pattern 3", Static(120, 48, 0.4, 3), 2, {}),
    ]:
        yield Cell({"design": name}, design, Counts(None, options, truth), 100)


def _diagnostics() -> Iterator[Cell]:
    """The size and the power of each diagnostic test."""
    static = SelectedStatic(n_units=100, missing=0.2)
    dynamic = Autoregressive(0.6, 40, 0.2, additive=True)
    joint, implied = PROCEDURES["joint"], PROCEDURES["implied"]
    no_factor = Rejections(implied, "y ~ lag1 | unit + period")
    one_lag = Rejections(implied, dynamic.formula)
    for name, design, measure in [
        ("static, one factor, fitted", static, Rejections(joint)),
        ("static, no factor", replace(static, strength=0), Rejections({}, "y ~ x | unit + period")),
        ("static, factor left out", static, Rejections({}, "y ~ x | unit + period")),
        ("static, AR(0.1) errors", replace(static, rho=0.1), Rejections(joint)),
        ("dynamic, one factor, fitted", dynamic, Rejections(implied)),
        ("dynamic, heteroskedastic", replace(dynamic, heteroskedastic=True), Rejections(implied)),
        ("dynamic, no factor", replace(dynamic, strength=0), no_factor),
        ("dynamic, factor left out", dynamic, no_factor),
        ("dynamic, second lag left out", replace(dynamic, beta=(0.6, 0.1)), one_lag),
    ]:
        yield Cell({"design": name}, design, measure, 500 if name.startswith("static") else 200)


def _iv() -> Iterator[Cell]:
    """Minimum distance, beside ignoring the endogeneity or the factor."""
    design, efficient = Instrumented(), Estimates({"additive": "joint", "weighting": "efficient"})
    both = Estimates({}, "y ~ [w + x ~ z1 + z2] | 0 | factors(1)")  # the instruments miss x
    for row in [
        ("strong", "corrected", design, Estimates()),
        ("strong", "uncorrected", design, Estimates({"debias": False})),
        ("strong", "no instruments", design, Estimates({}, "y ~ x + w | 0 | factors(1)")),
        ("strong", "no factor", design, Estimates({}, "y ~ x + [w ~ z1 + z2] | unit + period")),
        ("strong, two-way", "joint, efficient", replace(design, additive=True), efficient),
        ("weak", "corrected", replace(design, strength=0.01), Estimates()),
        ("two endogenous", "corrected", Instrumented(60, 40), both),
    ]:
        yield _cell(*row)


def _glm() -> Iterator[Cell]:
    """Logit, probit and Poisson, beside leaving out the correction or the factor."""
    designs = {
        "logit": Nonlinear("logit"),
        "probit": Nonlinear("probit"),
        "poisson": Nonlinear("poisson"),
        "overdispersed": Nonlinear("poisson", overdispersed=True),
        "dynamic logit": Nonlinear("logit", lag=0.5),
    }
    for name, design in designs.items():
        measures = {
            "corrected": Estimates(),
            "uncorrected": Estimates({"debias": False}),
            "no factor": Estimates({}, design.formula.replace("factors(1)", "factors(0)")),
        }
        if name == "logit":
            measures["jackknife"] = Estimates(jackknife=True)
        for procedure, measure in measures.items():
            yield _cell(name, procedure, design, measure)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {
    study.__name__.lstrip("_"): study
    for study in (_size, _implied, _corrections, _counting, _diagnostics, _iv, _glm)
}
