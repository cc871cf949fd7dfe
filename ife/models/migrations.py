"""Each step from one saved format to the next, on the saved builtins and arrays."""

from typing import Any

TAG = "__saved__"
# Words by which the notes of formats 1 and 2 are known. The first match counts.
OLD_NOTES = {
    "are not identified": "unidentified",
    "or the reverse": "factor_stand_in",
    "all but absorb": "nearly_absorbed",
    "The fit is exact": "exact_fit",
    "are not finite": "not_finite",
    "has no root": "no_root",
    "this fit far off": "projection_far_off",
    "its upper bound": "count_at_bound",
    "predicts outcomes perfectly": "separating_regressor",
    "Separation": "separation",
    "diverge on missing cells": "diverging_imputed",
    "negative eigenvalues": "indefinite_covariance",
    "(in effect": "few_identify",
    "periods, Driscoll": "few_periods",
    "never-treated units, standard": "few_controls",
    "One treated": "few_treated",
    "treated units, the": "few_treated",
    "treated clusters, the": "few_treated",
    "untreated units or clusters": "few_controls",
    "With only": "few_clusters",
    "cannot be imputed": "not_imputed",
    "counterfactual is poorly": "loose_counterfactual",
    "treated units' residuals": "noisy_treated",
    "collinear within them": "collinear_units",
    "regressions of their own": "short_units",
    "an average rests on": "thin_averages",
    "same in every period": "constant_average",
}


def split_options(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one record of options for all models, and the extras in a dictionary."""
    if state["results"] is None:
        return state
    shared = ["covariance", "seed", "progress", "terms", "bandwidth", "start_params", "maxiter"]
    squares = [*shared, "additive", "xi", "penalty"]
    prefix, own = {
        "IFE": ("Linear", [*squares, "method", "completion", "feedback", "curvature"]),
        "IFEIV": ("IV", [*squares, "weighting"]),
        "IFEGLM": ("GLM", shared),
    }[state["kind"]]
    old, spec = state["results"], state["model"]["spec"]
    found = {key: value for key, value in old["estimate"].items() if key != TAG}
    found["covariance"] = {
        TAG: "CovarianceEstimate",
        "matrix": found["covariance"],
        "words": found.pop("covariance_words"),
        "warnings": found.pop("covariance_warnings"),
    }
    options = {key: value for key, value in old["options"].items() if key in own}
    found |= {
        "spec": spec,
        "facts": old["facts"],
        "selection": old["selection"],
        "params": found["final"]["params"][: len(found["bias_terms"])],
        "options": {TAG: f"{prefix}Options", **options},
        "extras": {TAG: f"{prefix}Extras", **found["extras"]},
    }
    return state | {"results": found}


def _coded(text: str) -> str:
    return next((code for words, code in OLD_NOTES.items() if words in text), "other")


def gather_notes(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 had a list of bare strings for each kind of note, on the fit and its covariance."""
    if state["results"] is None:
        return state
    found, covariance = dict(state["results"]), dict(state["results"]["covariance"])
    notes = [("not_converged", text, True) for text in found.pop("limits", ())]
    for kind in ("warnings", "doubts"):
        texts = [*found.pop(kind, ()), *covariance.pop(kind, ())]
        notes += [(_coded(text), text, kind == "warnings") for text in texts]
    records = tuple({TAG: "Note", "code": c, "text": t, "warns": w} for c, t, w in notes)
    return state | {"results": found | {"covariance": covariance, "notes": records}}
