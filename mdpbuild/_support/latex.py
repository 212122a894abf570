"""A user's text as LaTeX that prints it. It is ASCII, and needs no package."""

import re
import unicodedata

_SPECIALS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # LaTeX's default font has other glyphs in the places of these four.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    # After \\ or \item, a bare bracket or star would be read as an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LETTERS = {
    "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L",
    "€": "texteuro", "£": "pounds", "§": "S", "°": "textdegree", "…": "dots",
    "\N{EN DASH}": "textendash", "\N{EM DASH}": "textemdash",
    "\N{LEFT SINGLE QUOTATION MARK}": "textquoteleft", "“": "textquotedblleft",
    "\N{RIGHT SINGLE QUOTATION MARK}": "textquoteright", "”": "textquotedblright",
}  # fmt: skip
_MATHEMATICS = {
    "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "±": r"\pm", "∞": r"\infty",
    "→": r"\to", "←": r"\gets", "·": r"\cdot", "∈": r"\in", "\N{MICRO SIGN}": r"\mu",
    "\N{MULTIPLICATION SIGN}": r"\times", "\N{MINUS SIGN}": "-",
    **{sign: f"^{digit}" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{digit}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}  # fmt: skip
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c",
}  # fmt: skip


def _greek_letter(name: str) -> str:
    size = "SMALL" if name.islower() else "CAPITAL"
    # Unicode spells lambda without its b.
    return unicodedata.lookup(f"GREEK {size} LETTER {name.upper().replace('MBD', 'MD')}")


_COMMANDS = {
    **_SPECIALS,
    **{sign: f"\\{name}{{}}" for sign, name in _LETTERS.items()},
    **{sign: f"\\ensuremath{{{code}}}" for sign, code in _MATHEMATICS.items()},
    **{_greek_letter(name): f"\\ensuremath{{\\{name}}}" for name in _GREEK.split()},
}


def escape_latex(text: str) -> str:
    """The text for LaTeX's text mode, on one line.

    A character that pdflatex has no glyph for is shown by its number, as in `[U+4E2D]`.
    """
    escaped = "".join(map(_escape_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)", "-{}", escaped)  # Two hyphens would be joined into a dash.


def _escape_character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
