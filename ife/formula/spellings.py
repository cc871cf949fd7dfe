"""Our spelling of what Stata, R, fixest and linearmodels write otherwise.

These are consulted only once a formula has failed, so they never hide a user's own function.
"""

import re

NAME = r"(?:[^\W\d]\w*|`[^`]*`)"
START = r"(?<![\w.`])"
# Text without a comma, apart from those within one pair of parentheses.
ARGUMENT = r"(?:[^(),]|\([^()]*\))+"
OPERATORS = r"(?:(?:[LFDS](?:\d+|\([\d/ ]+\))?)+\.)+"
FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "as.numeric": "I",
    "as.integer": "I",
    "l": "L",
    "Lag": "L",
    "plm::lag": "L",
    "dplyr::lag": "L",
    "d": "diff",
    "D": "diff",
    "ln": "log",
    "log1p": "np.log1p",
    "sqrt": "np.sqrt",
    "asinh": "np.arcsinh",
    "ifelse": "np.where",
    "cond": "np.where",
    "pmax": "np.maximum",
    "pmin": "np.minimum",
    "is.na": "np.isnan",
    "ns": "cr",
}
REMARKS = {
    r"\b(Entity|Time|Fixed)Effects\b|\babsorb\(|,\s*fe\b|\(\s*1\s*\|": (
        "Additive effects go after a bar: `y ~ x | unit + time`."
    ),
    r"^\w+\[[^\W\d]\w*\]$": (
        "For a slope in each group write C(group):x. The form unit[x] goes after the bar, and "
        "needs an x that varies by period only."
    ),
    r"\b(c?sw0?|mvsw)\(": "Fit each model by itself, and set them side by side with ife.table.",
    r"\boffset\(": "Pass it to IFEGLM.from_formula as offset= or exposure=.",
    r"\b(cluster|vce)\(": 'Clusters go to fit(cov_type="cluster", cov_kwds={"groups": …}).',
    r"\bsunab\(": "Write C(cohort):C(event_time, Treatment(-1)).",
    r"(\^|\*\*)\s*-": "A power goes inside I(…), as in I(x**-1).",
    r"&&|\|\||!(?!=)": "Inside I(…), write & for and, | for or, and ~ for not.",
    r"\(.*%in%": "Inside I(…), write g.isin([1, 2]).",
}


def _time_series(match: re.Match[str]) -> str:
    """Stata's `L2.x`, `L(1/4).x`, `F.x`, `D2.x`, `S12.x` and their combinations."""
    text = match[2]
    for letter, count in reversed(re.findall(r"([LFDS])(\d+|\(.*?\))?", match[1].upper())):
        orders = count.strip("()").replace("/", ":")
        if letter == "D":
            for _ in range(min(int(count), 9) if count.isdigit() else 1):
                text = f"diff({text})"
            continue
        if letter == "F":
            orders = re.sub(r"\d+", r"-\g<0>", orders or "1")
        if " " in orders:
            orders = f"[{','.join(orders.split())}]"
        arguments = f"{text},{orders}" if orders else text
        text = f"{'diff' if letter == 'S' else 'L'}({arguments})"
    return text


def _dummies(match: re.Match[str]) -> str:
    """fixest's `i(year, treated, ref = 2012)`."""
    variable, *rest = (part.strip() for part in re.findall(ARGUMENT, match[1]))
    reference = by = ""
    for argument in rest:
        keyword, _, value = (part.strip() for part in argument.rpartition("="))
        if keyword == "ref" or (not keyword and re.match(r"[-\d'\"]", value)):
            reference = f", Treatment({value})"
        elif keyword in ("", "var"):
            by = f"{value}:"
    return f"{by}C({variable}{reference})"


def _lead(match: re.Match[str]) -> str:
    orders = re.sub(r"\d+", r"-\g<0>", (match[2] or "1").rpartition("=")[2].strip())
    return f"L({match[1]},{orders})"


def respelt(text: str) -> str:
    """The text in our spelling."""
    text = re.sub(rf"{START}c\.({NAME})##c\.\1(?!\w)", r"\1 + I(\1**2)", text)
    text = re.sub(rf"{START}c\.({NAME})#c\.\1(?!\w)", r"I(\1**2)", text)
    text = re.sub(rf"{START}c\.(?={NAME})", "", text)
    text = re.sub(rf"{START}i\(({ARGUMENT}(?:,{ARGUMENT})*)\)", _dummies, text)
    text = re.sub(rf"{START}i?b(\d+)\.({NAME})", r"C(\2, Treatment(\1))", text)
    text = re.sub(rf"{START}(?:[iI]|ibn)\.({NAME})", r"C(\1)", text)
    text = re.sub(rf"{START}(\d+)\.({NAME})", r"I(\2 == \1)", text)
    text = re.sub(rf"{START}((?i:{OPERATORS}))({NAME}(?:\({ARGUMENT}\))?)", _time_series, text)
    text = re.sub(rf"{START}(?:f|F|lead)\(({ARGUMENT})(?:,({ARGUMENT}))?\)", _lead, text)
    text = re.sub(
        rf"{START}relevel\((?:(?:as\.)?factor\()?({NAME})\)?,\s*(?:ref\s*=\s*)?({ARGUMENT})\)",
        r"C(\1, Treatment(\2))",
        text,
    )
    text = re.sub(rf"{START}interaction\(({NAME}),\s*({NAME})\)", r"C(\1):C(\2)", text)
    text = re.sub(rf"{START}c\(([^()]*)\)", r"[\1]", text)
    text = re.sub(rf"{START}[\w.]+(?:::\w+)?(?=\()", lambda m: FUNCTIONS.get(m[0], m[0]), text)
    text = re.sub(r"\b(TRUE|FALSE)\b", lambda m: m[0].title(), text)
    return text.replace("##", "*").replace("#", ":")


def advice(text: str) -> str:
    """A sentence, after a space, on how to write what the text seems to mean; or nothing."""
    for pattern, remark in REMARKS.items():
        if re.search(pattern, text):
            return f" {remark}"
    ours = respelt(text)
    return f" Write `{ours}`." if ours != text else ""
