"""Splitting `outcome ~ regressors | additive effects | factors(R)` into its parts."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from ife.errors import FormulaError

EXAMPLE = "y ~ x + L(y,1:2) | unit + time | factors(1)"
STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
CLOSERS = {"(": ")", "[": "]", "{": "}"}
# The counts that can choose the number of factors.
CRITERIA: tuple[str, ...] = ("pc1", "pc2", "pc3", "ic1", "ic2", "ic3", "bic3", "er", "gr")
CRITERIA += ("ed", "pa", "ddpa", "ic_observed", "ic_whitened")


@dataclass(frozen=True)
class Effect:
    """An additive effect: `unit`, `unit[a, b]` with slopes, or `group^time`.

    Attributes:
        slopes: Column names, and expressions as they were written.
        crossed: The columns that `^` joins; empty for a single one.
        codes: The code of each slope that is an expression.
    """

    name: str
    slopes: tuple[str, ...] = ()
    crossed: tuple[str, ...] = ()
    codes: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Parts:
    """A formula's parts. In the texts, awkward column names are replaced by plain identifiers.

    Attributes:
        aliases: The column behind each such identifier.
        regressors: Text before the bracket `[endogenous ~ instruments]`, or all of it.
        trailing: Text after that bracket.
        mean: Whether the additive part holds `1`.
    """

    outcome: str
    regressors: str
    aliases: dict[str, str]
    effects: tuple[Effect, ...] = ()
    mean: bool = False
    n_factors: int | str = 0
    endogenous: str = ""
    instruments: str = ""
    trailing: str = ""


def malformed(problem: str) -> FormulaError:
    return FormulaError(f"{problem} A formula looks like `{EXAMPLE}`.")


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def is_plain_name(name: str) -> bool:
    """Whether Python reads the name as it stands."""
    is_kept = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return is_kept and not keyword.iskeyword(name)


def readable(text: str, aliases: Mapping[str, str]) -> str:
    """The text as the user wrote it."""
    return re.sub(
        r"\w+", lambda m: quoted(aliases[m[0]]) if m[0] in aliases else m[0], text
    ).strip()


def alias_names(text: str, columns: Collection[str]) -> tuple[str, dict[str, str]]:
    """Replace names in backticks, and column names that Python would misread."""
    by_name: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        ticked, word = match["quoted"], match["word"]
        if ticked is None:
            if word not in columns or word[0].isdigit() or word == ".":
                return match[0]
            if is_plain_name(word):
                return word
        name = word if ticked is None else ticked
        alias = by_name.setdefault(name, f"_quoted{len(by_name)}_")
        # A space keeps the identifier apart from a word that touches the backticks.
        neighbours = text[max(match.start() - 1, 0) : match.start()] + text[match.end() :][:1]
        return f" {alias} " if re.search(r"[\w`]", neighbours) else alias

    masked = re.sub(rf"{STRING}|`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)", replace, text)
    return masked, {alias: name for name, alias in by_name.items()}


def scan(text: str) -> Iterator[tuple[int, str, list[int]]]:
    """Each character outside strings, with its position and those of the brackets around it."""
    opened: list[int] = []
    for match in re.finditer(rf"{STRING}|.", text, flags=re.DOTALL):
        position, character = match.start(), match[0]
        if character in ("`", "'", '"'):
            raise malformed(f"The quote {character} is never closed.")
        if character in CLOSERS.values() and (
            not opened or CLOSERS[text[opened.pop()]] != character
        ):
            raise malformed(f"The bracket {character} closes nothing.")
        if len(character) == 1:
            yield position, character, opened
        if character in CLOSERS:
            opened.append(position)
    if opened:
        raise malformed(f"The bracket {text[opened[-1]]} is never closed.")


def split(text: str, separator: str) -> list[str]:
    """Split where the separator stands outside all brackets and strings."""
    cuts = [at for at, character, opened in scan(text) if character == separator and not opened]
    starts, ends = [0, *(cut + 1 for cut in cuts)], [*cuts, len(text)]
    return [text[start:end].strip() for start, end in zip(starts, ends, strict=True)]


def _factors(text: str) -> int | str:
    match = re.fullmatch(r"""factors\s*\(\s*(?:(\d{1,9})|(['"]?)([^\W\d]\w*)\2)\s*\)""", text)
    if not match or not (match[1] or match[3].lower() in ("auto", *CRITERIA)):
        raise FormulaError(
            f"Cannot read `{text}` as the number of factors. Write factors(R) with a whole number "
            f"R of 0 or more, factors(auto), or the name of a count: {', '.join(CRITERIA)}."
        )
    return int(match[1]) if match[1] else match[3].lower()


def _unreadable_effects(text: str, term: str, aliases: dict[str, str]) -> FormulaError:
    advice = "Write `unit + time`, `unit[time]` for trends, `group^time`, `time[size]`, `1` or `0`."
    names = re.sub(r"\b(?:C|factor)\((\w+)\)|\bi\.(\w+)", r"\1\2", term)
    if re.fullmatch(r"\w+(?:\s*(?:[:*^]|##?)\s*\w+)+", names):
        ours = readable("^".join(re.findall(r"\w+", names)), aliases)
        advice = f"For period effects by a group of units, write `{ours}`."
    advice += " Put any other effect among the regressors, as C(…)."
    return FormulaError(f"Cannot read the additive effects `{readable(text, aliases)}`. {advice}")


def _effects(text: str, aliases: dict[str, str]) -> tuple[tuple[Effect, ...], bool]:
    effects: dict[frozenset[str], Effect] = {}
    terms = split(text, "+")
    for term in terms:
        match = re.fullmatch(r"(\w+(?:\s*\^\s*\w+)*)\s*(?:\[(.*)\])?", term)
        try:
            slopes = split(match[2], ",") if match and match[2] is not None else []
        except FormulaError:  # the outer brackets were no pair
            slopes = [""]
        if not match or not all(slopes) or (term == "0" and len(terms) > 1):
            raise _unreadable_effects(text, term, aliases)
        if term in ("0", "1"):
            continue
        names = tuple(dict.fromkeys(aliases.get(n, n) for n in re.findall(r"\w+", match[1])))
        first = Effect("^".join(names), crossed=names if len(names) > 1 else ())
        effect = effects.get(frozenset(names), first)
        codes = {readable(s, aliases): s for s in slopes if not re.fullmatch(r"\w+", s)}
        shown = [aliases.get(slope) or readable(slope, aliases) for slope in slopes]
        every = tuple(dict.fromkeys([*effect.slopes, *shown]))
        effects[frozenset(names)] = Effect(effect.name, every, effect.crossed, effect.codes | codes)
    return tuple(effects.values()), "1" in terms


def _as_bracket(text: str) -> tuple[str, str] | None:
    """The two sides of `w ~ z` or of Stata's `w = z`, within brackets or not."""
    inner = text[1:-1] if re.fullmatch(r"\(.*\)|\[.*\]", text) else text
    try:
        sides = next((s for s in (split(inner, "~"), split(inner, "=")) if len(s) == 2), [""])
    except FormulaError:  # the outer brackets were no pair
        return None
    return (sides[0], sides[1]) if all(sides) else None


def _refuse_other_instruments(right: str, outcome: str, aliases: dict[str, str]) -> None:
    """Raise, with our spelling, where instruments are written as other packages have them."""
    regressors, *rest = split(right, "|")
    # Stata's `x (w = z)` has no plus sign.
    regressors = re.sub(r"(?<=\w)\s+(?=\([\w\s]+=[\w\s]+\)$)", " + ", regressors)
    terms, found = split(regressors, "+"), False
    for at, term in enumerate(terms):
        pieces = [piece for part in split(term, "*") for piece in split(part, ":")]
        bracket = next((p for p in pieces if p[:1] in "([" and _as_bracket(p)), None)
        if not bracket or not (sides := _as_bracket(bracket)):
            continue
        if term == bracket and term[0] == "[" and "~" in term:
            continue
        by = ":".join(piece for piece in pieces if piece != bracket)
        crossed = len(split(term, "*")) > 1
        written = []
        for side in sides:
            own = re.sub(r"(?<=[\w)])\s+(?=\w)", " + ", side)
            products = [f"{by}:{piece}" for piece in split(own, "+")] if by else []
            written.append(" + ".join([own, *products] if crossed or not by else products))
        bracket = f"[{written[0]} ~ {written[1]}]"
        terms[at], found = f"{by} + {bracket}" if crossed else bracket, True
    for part in list(rest):
        if sides := _as_bracket(part):
            rest.remove(part)
            terms, found = [t for t in terms if t not in ("0", "1")], True
            terms.append(f"[{sides[0]} ~ {sides[1]}]")
    if found:
        ours = readable(" | ".join([f"{outcome} ~ {' + '.join(terms)}", *rest]), aliases)
        raise FormulaError(
            "Instruments go in one bracket among the regressors, with all products inside it. "
            f"Write `{ours}`, and fit it with IFEIV."
        )


def _instrumented(text: str) -> dict[str, str]:
    """The fields of `Parts` that the regressors' text fills."""
    terms = split(text, "+")
    brackets = [at for at, term in enumerate(terms) if term[:1] == "[" and term[-1:] == "]"]
    if not brackets:
        return {"regressors": text}
    at = brackets[0]
    sides = split(terms[at][1:-1], "~")
    if len(brackets) > 1 or len(sides) != 2 or not all(sides):
        raise FormulaError(
            "Instruments go in one bracket, with the endogenous regressors on its left: "
            "`y ~ x + [w1 + w2 ~ z1 + z2 + z3]`."
        )
    return {
        "regressors": " + ".join(terms[:at]),
        "endogenous": sides[0],
        "instruments": sides[1],
        "trailing": " + ".join(terms[at + 1 :]),
    }


def parse(formula: str, columns: Collection[str] = ()) -> Parts:
    """Split a formula, and read its additive effects and its number of factors."""
    if not isinstance(formula, str):
        raise malformed(f"The formula must be text, not {type(formula).__name__}.")
    text, aliases = alias_names(formula, columns)
    sides = split(re.sub(r"\s*[\r\n]\s*", " ", text), "~")
    if len(sides) > 1:
        _refuse_other_instruments("~".join(sides[1:]), sides[0], aliases)
    if len(sides) != 2 or not sides[0]:
        raise malformed(f"`{formula}` needs one outcome and one `~`.")
    regressors, *rest = split(sides[1], "|")
    if not regressors or not all(rest):
        raise malformed(f"`{formula}` has an empty part. Write 0 where there is nothing.")
    n_factors: int | str = 0
    if len(rest) == 2 or (rest and re.match(r"factors?\s*\(", rest[-1])):
        n_factors = _factors(readable(rest.pop(), aliases))
    if len(rest) > 1 or re.search(r"(?<![\w.])factors\s*\(", " ".join([regressors, *rest])):
        raise malformed(f"`{formula}` must have at most three parts, with factors(R) the last.")
    effects, mean = _effects(rest[0] if rest else "0", aliases)
    return Parts(
        outcome=sides[0],
        aliases=aliases,
        effects=effects,
        mean=mean,
        n_factors=n_factors,
        **_instrumented(regressors),
    )
