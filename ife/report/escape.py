"""Keeping names as text in LaTeX, with no package and under any font encoding."""

import re
import unicodedata


def _pairs(text: str) -> dict[str, str]:
    return {word[0]: word[1:] for word in text.split()}


MATHEMATICS = _pairs(
    r"""
    α\alpha β\beta γ\gamma δ\delta ε\epsilon ζ\zeta η\eta θ\theta ι\iota κ\kappa λ\lambda μ\mu
    ν\nu ξ\xi οo π\pi ρ\rho ς\varsigma σ\sigma τ\tau υ\upsilon φ\phi χ\chi ψ\psi ω\omega
    ϑ\vartheta ϖ\varpi ϱ\varrho Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma Υ\Upsilon
    Φ\Phi Ψ\Psi Ω\Omega ²^2 ×\times −- ′' ″'' ≤\leq ≥\geq ∞\infty ≈\approx ≡\equiv ∼\sim ≃\simeq
    ∝\propto ≪\ll ≫\gg ∓\mp ∗\ast ⋅\cdot ∙\bullet ∘\circ ∕/ √\surd ∑\sum ∏\prod ∫\int ∂\partial
    ∆\Delta ∇\nabla ∈\in ∩\cap ∪\cup ⊂\subset ⊃\supset ⊆\subseteq ⊇\supseteq ∅\emptyset
    ∀\forall ∃\exists ∧\wedge ∨\vee ⊥\perp ⊤\top ⊗\otimes ⊕\oplus ↔\leftrightarrow ⇒\Rightarrow
    ⇐\Leftarrow ⇔\Leftrightarrow ℓ\ell ħ\hbar ★\star
    """
)
# LaTeX's default font encoding lacks these.
T1_ONLY = _pairs(
    r"""
    Þ\TH þ\th Ð\DH ð\dh Đ\DJ đ\dj Ŋ\NG ŋ\ng «\guillemotleft »\guillemotright ‹\guilsinglleft
    ›\guilsinglright „\quotedblbase ‚\quotesinglbase
    """
)
SYMBOLS = {
    **{character: "\\" + character for character in "_%&#${}"},
    # After a line break, a bare [ or * would be read as that command's argument.
    **_pairs(
        r"""
        \\textbackslash{} ^\textasciicircum{} ~\textasciitilde{} <\textless{} >\textgreater{}
        |\textbar{} `\textasciigrave{} [{[} *{*} …\dots{} "'' “`` ”'' ‘` ’' ʻ` ʼ' ʽ` ʾ' ʿ` ʹ'
        ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX
        """
    ),
    **{character: f"${command}$" for character, command in MATHEMATICS.items()},
    **{character: rf"\UseTextSymbol{{T1}}{{{name}}}" for character, name in T1_ONLY.items()},
}
# LaTeX reads these by itself.
KNOWN = "ßÆæŒœØøŁłıȷ¡¿¢£¤¥€₡₤₦₩₫₱฿ƒ¦§¶©®™°±÷·¬ªºµ¼½¾‐‑‒–—―‖†‡•‰‱⁄№℃←↑→↓⟨⟩\xa0\xad\u200c"
# The nearest that pdflatex has, where Unicode's name for the letter does not tell.
NEAREST = _pairs("əe ƏE ǝe ƎE ĸq ʒz ƷZ ɣg ƔG ʔ' ẞSS")

# Accents above are set as mathematics, which can stack them and put them on any letter.
ABOVE = {
    "\u0300": r"\grave",
    "\u0301": r"\acute",
    "\u0302": r"\hat",
    "\u0303": r"\tilde",
    "\u0304": r"\bar",
    "\u0305": r"\overline",
    "\u0306": r"\breve",
    "\u0307": r"\dot",
    "\u0308": r"\ddot",
    "\u0309": r"\stackrel{,}",
    "\u030a": r"\mathring",
    "\u030c": r"\check",
    "\u0313": r"\stackrel{,}",
    "\u0342": r"\tilde",
}
ACCENTS = {mark: rf"${{{command}{{\mbox{{%s}}}}}}$" for mark, command in ABOVE.items()} | {
    "\u031b": r"%s\kern-0.12em{}'\kern-0.1em{}",
    "\u0323": r"\d{%s}",
    "\u0326": r"\textcommabelow{%s}",
    "\u0327": r"\c{%s}",
    "\u0328": r"\UseTextAccent{T1}{\k}{%s}",
    "\u0331": r"\b{%s}",
    "\u0338": r"$\not\mathrel{\mbox{%s}}$",
    "\u0345": r"%s$_\iota$",
}
OGONEK = "\u0328"
# By Unicode's tag for a variant of plain characters. The space keeps 1⅓ from reading 11/3.
VARIANTS = {"<sub>": r"\textsubscript{%s}", "<super>": r"\textsuperscript{%s}", "<fraction>": "~%s"}

# A character with the accents that follow it.
CLUSTER = re.compile(r".[\u0300-\u036f]*", re.S)
OPENING_QUOTE = re.compile(r"""(?:^|(?<=[\s(\[{=/–—"']))(["'])(?=\S(?:.*?\S)??\1(?!\w))""")
# Pairs that TeX would join into a dash, a low quote or an inverted mark.
LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=,)(?=,)|(?<=[!?])(?=`)")


def _is_ours(character: str) -> bool:
    """Whether it is Latin, Greek or a symbol. Other scripts are left to the user's own set-up."""
    name, category = unicodedata.name(character, ""), unicodedata.category(character)
    is_shared = character < "\u0370" or "\u2000" <= character < "\u2c00" or category[0] in "SC"
    return is_shared or name.startswith(("LATIN", "GREEK", "MATHEMATICAL", "VARIATION"))


def _stand_in(character: str) -> str:
    """The letter itself under XeLaTeX and LuaLaTeX; under pdflatex the nearest, or its code."""
    name = unicodedata.name(character, "")
    if character in NEAREST:
        nearest = NEAREST[character]
    elif letter := re.fullmatch(r"LATIN (SMALL )?.*?\b([A-Z])\b.*", name):
        nearest = letter[2].lower() if letter[1] else letter[2]
    else:
        nearest = f"{{[}}U+{ord(character):04X}]"
    return rf"{{\ifdefined\Umathchar {character}\else {nearest}\fi}}"


def _character(character: str) -> str:
    if character in SYMBOLS:
        return SYMBOLS[character]
    if character in KNOWN or not _is_ours(character):
        return character
    if character.isspace():
        return " "
    if unicodedata.category(character) in ("Cc", "Cf", "Mn"):  # nothing to see
        return ""
    if character.isascii():
        return character
    plain = unicodedata.normalize("NFKC", character)
    if plain != character and all(map(_is_ours, plain)):
        tag = unicodedata.decomposition(character).partition(" ")[0]
        return VARIANTS.get(tag, "%s") % latex(plain)
    return _stand_in(character)


def _cluster(match: re.Match[str]) -> str:
    cluster = match[0]
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    is_common = len(cluster) == 1 and "À" <= cluster <= "ž" and marks and OGONEK not in marks
    if is_common or not _is_ours(base):
        return cluster
    # An i loses its dot under an accent.
    text = _character("ı" if base == "i" and ABOVE.keys() & marks else base)
    for mark in marks:
        text = ACCENTS.get(mark, "%s") % text
    return text


def latex(text: str) -> str:
    """Text that pdflatex prints as it stands. Scripts beyond Latin and Greek need XeLaTeX."""
    text = unicodedata.normalize("NFC", text)
    text = OPENING_QUOTE.sub(lambda quote: "“" if quote[1] == '"' else "‘", text)
    return LIGATURE.sub("{}", CLUSTER.sub(_cluster, text))
