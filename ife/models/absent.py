"""Why results lack some of statsmodels' members, and what to use in their place."""

from ife.errors import IFEError


class NotOffered(IFEError, AttributeError):
    """A member that makes no sense for this model. `hasattr` still answers False."""


# Members, and what to say of them. The first entry that names a member counts.
Reasons = dict[str, str]

CRITERIA = "aic bic bic_llf info_criteria"
R_SQUARED = "rsquared rsquared_adj rsquared_within"
PSEUDO_R_SQUARED = "prsquared pseudo_rsquared llnull null null_deviance set_null_options"

EVERY_MODEL: Reasons = {
    "HC0_se HC1_se cov_HC0 cov_HC1": (
        "results hold one covariance. Choose it with fit(cov_type=…), then read bse or cov_params()"
    ),
    "HC2_se HC3_se cov_HC2 cov_HC3": (
        "single rows are not adjusted for leverage. IFE does that by cluster, with "
        'cov_type="cluster" and cov_kwds={"leverage": True}'
    ),
    "get_influence get_hat_matrix_diag outlier_test": (
        "its formulas for leaving out one row hold for a fixed design, and here the factors or "
        "their proxies would move too. Look at resid, or fit again with subset="
    ),
    "compare_f_test compare_lm_test compare_lr_test llr llr_pvalue score_test": (
        "two fits differ in their incidental parameters and their bias, so the usual laws fail. "
        "Test coefficients with wald_test() or fvalue, and choose R with factors(auto)"
    ),
    "el_test conf_int_el": (
        "empirical likelihood takes rows as independent draws with few parameters. Use conf_int()"
    ),
    "ess mse_model mse_total centered_tss uncentered_tss": (
        "regressors, effects and factors are correlated, so the variation has no one split among "
        "them. Use ssr, or fvalue to test the regressors"
    ),
    "mse_resid": "use ssr / df_resid",
    "condition_number eigenvals": (
        "the effects and factors are no columns of a design matrix. Collinear regressors are in "
        "dropped_terms, and doubts in notes"
    ),
    "plot_added_variable plot_partial_residuals plot_ceres_residuals": (
        "it would need a design matrix that holds the effects and factors. Plot resid against the "
        "regressor"
    ),
    "mle_retvals mle_settings fit_history": (
        "statsmodels' optimisers are not used. See converged and notes"
    ),
    "mu": "use fittedvalues",
    "resid_response": "use resid",
    "wresid resid_pearson resid_deviance resid_dev resid_working resid_generalized "
    "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled pearson_chi2": (
        "residuals are small where a unit's or a period's own parameters fit them, so scaled ones "
        "lack their usual law. resid holds the outcome less fittedvalues"
    ),
    "get_distribution": "only the outcome's mean is modelled. Use predict()",
    "im_ratio": 'compare the standard errors of cov_type="robust" and "nonrobust" instead',
    "llf_scaled bic_deviance": "likelihoods have one form here. See llf and bic of IFE and IFEGLM",
    "info_criteria": "use aic or bic",
    "get_margeff": (
        "in a linear model the coefficients are the marginal effects. For squares and "
        "interactions, use t_test() or delta_method()"
    ),
    f"deviance family pred_table {PSEUDO_R_SQUARED}": (
        "this model is linear. Binary and count outcomes go to IFEGLM"
    ),
}

IV: Reasons = {
    CRITERIA: (
        "instrumental variables maximise no likelihood, so a better fit is no better model. See "
        "first_stage and overidentification()"
    ),
}

GLM: Reasons = {
    f"{R_SQUARED} {PSEUDO_R_SQUARED} mse_resid": (
        "a likelihood with effects and factors has no one null model or sum of squares. Compare "
        "deviance or llf with that of a fit of your choice, on the same rows"
    ),
    "family": "the family is the one that you passed; summary() names it",
    "pred_table": "use pd.crosstab(res.model.endog, res.fittedvalues.to_numpy() > 0.5)",
}

CCE: Reasons = {
    f"llf {CRITERIA} {R_SQUARED}": (
        "the outcome's own averages are among CCE's regressors, so its fit is no likelihood and "
        "no measure of what is explained. See ssr, or use IFE"
    ),
    "get_prediction": (
        "a row's outcome enters the averages that would predict it. predict() gives the fitted "
        "values; for intervals, use IFE"
    ),
    "get_robustcov_results": "fit again with another cov_type",
    "factors loadings effects n_factors": (
        "CCE puts averages in the factors' place, and does not estimate them. Use IFE"
    ),
}

COUNTERFACTUAL: Reasons = {
    f"llf {CRITERIA} {R_SQUARED}": (
        "the treated rows are imputed, not fitted. To compare models, use cross_validation after "
        "factors(auto), and pretrend_test()"
    ),
    "get_prediction": (
        "uncertainty here comes from resampling averages of treated rows. Use att_by() or "
        "event_study() for intervals, and predict() for the counterfactual"
    ),
    "get_robustcov_results": "that needs new draws. Fit again with another cov_type",
    "get_margeff": "params starts with the average effect. For others, see att_by()",
}


BY_CLASS = {
    "IFEIVResults": IV,
    "IFEGLMResults": GLM,
    "CCEResults": CCE,
    "IFECTResults": COUNTERFACTUAL,
}


def refuse_if_known(owner: type, member: str) -> None:
    own = (BY_CLASS.get(kind.__name__, {}) for kind in owner.__mro__)
    for reasons in (*own, EVERY_MODEL):
        for members, reason in reasons.items():
            if member in members.split():
                raise NotOffered(f"{owner.__name__} has no `{member}`: {reason}.")
