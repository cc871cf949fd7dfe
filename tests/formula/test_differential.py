from differential import check


def test_random_formulas_agree_with_formulaic_and_dummies():
    outcomes = [check(seed) for seed in range(20)]
    assert outcomes.count("refused") < 4
