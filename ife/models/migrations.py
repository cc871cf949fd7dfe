"""Each step from one saved format to the next, on the saved builtins and arrays."""

from typing import Any

TAG = "__saved__"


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
