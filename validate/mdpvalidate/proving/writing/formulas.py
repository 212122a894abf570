"""Formulas, each of which is set in TeX and in HTML at once."""

import html
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mdpbuild._support.latex import escape_latex
from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.proving.polynomials import ONE, Exact, Fact, Point, Polynomial
from mdpvalidate.proving.symbolic import SymbolicModel

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi "
    "psi omega"
)
_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Math:
    tex: str
    html: str

    def __add__(self, other: "Math | str") -> "Math":
        """A string is digits and signs that look the same in both. It is never a user's."""
        if isinstance(other, str):
            other = Math(other, html.escape(other).replace("-", _MINUS))
        return Math(self.tex + other.tex, self.html + other.html)

    def __radd__(self, other: str) -> "Math":
        return EMPTY + other + self

    def __bool__(self) -> bool:
        return bool(self.tex)

    def join(self, parts: Iterable["Math"]) -> "Math":
        listed = list(parts)
        tex = self.tex.join(part.tex for part in listed)
        return Math(tex, self.html.join(part.html for part in listed))

    def sub(self, index: "Math | str") -> "Math":
        index = EMPTY + index
        return self + Math(f"_{{{index.tex}}}", f"<sub>{index.html}</sub>")

    def sup(self, index: "Math | str") -> "Math":
        index = EMPTY + index
        return self + Math(f"^{{{index.tex}}}", f"<sup>{index.html}</sup>")

    def of(self, *arguments: "Math") -> "Math":
        """A function at some arguments."""
        return (self + "(" + COMMA.join(arguments) + ")").unbroken()

    def unbroken(self) -> "Math":
        """So that no line ends within it."""
        return Math(f"{{{self.tex}}}", f'<span class="tight">{self.html}</span>')


EMPTY = Math("", "")
COMMA = Math(", ", ", ")
AT_LEAST = Math(r" \ge ", " ≥ ")
AT_MOST = Math(r" \le ", " ≤ ")
UNEQUAL = Math(r" \ne ", " ≠ ")
DOT = Math(r" \cdot ", "·")
THIN = Math(r"\,", "\N{THIN SPACE}")
RATE = Math(r"\Lambda ", "Λ")
SUM = Math(r"\sum", "∑")


def action(label: Label) -> Math:
    """In a font of its own, so that it stands out from a sentence's words and from states."""
    text = label_text(label)
    return Math(rf"\texttt{{{escape_latex(text)}}}", f"<code>{html.escape(text)}</code>")


def name(text: str) -> Math:
    """A user's name. `mu1` is a Greek letter with an index, and `price` a word in italics."""
    if entry := re.fullmatch(r"(.+)(\[[0-9]+\])", text):
        return name(entry[1]) + entry[2]
    match = re.fullmatch(r"([A-Za-z]+)([0-9]*)", text)
    if match and (match[1] in _GREEK.split() or len(match[1]) == 1):
        letter = Math(match[1], f"<i>{match[1]}</i>")
        if len(match[1]) > 1:
            spelling = match[1].upper().replace("MBD", "MD")  # Unicode has lambda without its b.
            sign = unicodedata.lookup(f"GREEK SMALL LETTER {spelling}")
            letter = Math(f"\\{match[1]} ", f"<i>{sign}</i>")
        return letter.sub(match[2]) if match[2] else letter
    command = "mathit" if text.isascii() and text.isalnum() else "textit"
    return Math(f"\\{command}{{{escape_latex(text)}}}", f"<i>{html.escape(text)}</i>")


def number(value: Exact) -> Math:
    """A number that is not negative. One that a user would type as a decimal is shown so."""
    if value.denominator == 1:
        return EMPTY + str(value)
    if value.denominator % 5 == 0 and 10**6 % value.denominator == 0:
        whole, millionths = divmod(int(value * 10**6), 10**6)
        return EMPTY + f"{whole}.{millionths:06}".rstrip("0")
    return Math(rf"\tfrac{{{value.numerator}}}{{{value.denominator}}}", f"({value})")


def times(factors: Iterable[Math]) -> Math:
    """A product. Words are parted by dots, since they would run together."""
    result = EMPTY
    follows_word = False
    for factor in filter(None, factors):
        is_word = factor.tex.startswith((r"\mathit", r"\textit"))
        if result:
            result += DOT if is_word or follows_word else THIN
        result += factor
        follows_word = is_word
    return result


def signed_sum(terms: Iterable[tuple[Exact, Math]], is_in_order: bool = False) -> Math:
    """The sum of some multiples. An empty formula stands for 1.

    Unless the terms are in order, those that are subtracted go last, as in `1 - p`.
    """
    if not is_in_order:
        terms = sorted(terms, key=lambda each: each[0] < 0)
    result = EMPTY
    for multiple, term in terms:
        if result:
            result += " - " if multiple < 0 else " + "
        elif multiple < 0:
            result += "-"
        if abs(multiple) != 1 or not term:
            result += number(max(multiple, -multiple)) + (THIN if term else EMPTY)
        result += term
    return result or EMPTY + "0"


class Notation:
    """The formulas of one model. The proof's own letters avoid the names that the model has."""

    def __init__(self, model: SymbolicModel) -> None:
        self.model = model
        self._taken = {*model.variables, *model.parameters}
        self.time = self._free_letter("tkmr")
        self.next_time = self.time + "+1"
        self.index = self._free_letter("jil")
        self.action = self._free_letter("ud")
        self.increase = self._free_letter("se")
        self.value = self._free_letter("VJW")
        self.action_value = self._free_letter("QRF")
        self.hypothesis = self._free_letter("HGD")

    def _free_letter(self, wishes: str) -> Math:
        numbered = (f"{wishes[0]}{count}" for count in itertools.count())
        letter = next(each for each in itertools.chain(wishes, numbered) if each not in self._taken)
        self._taken.add(letter)
        # In braces, a letter with an index can take another.
        return name(letter) if len(letter) == 1 else Math("{", "") + name(letter) + Math("}", "")

    def unknown(self, text: str) -> Math:
        if text in self.model.reciprocals:
            return "(1/" + self.factor(self.model.reciprocals[text], is_divisor=True) + ")"
        return name(text)

    def _monomial(self, names: Sequence[str]) -> Math:
        return times(power(self.unknown(each), names.count(each)) for each in dict.fromkeys(names))

    def polynomial(self, polynomial: Polynomial) -> Math:
        return signed_sum(self.terms(polynomial))

    def terms(self, polynomial: Polynomial) -> list[tuple[Exact, Math]]:
        return [(value, self._monomial(names)) for names, value in polynomial.ordered_terms()]

    def factor(self, polynomial: Polynomial, is_divisor: bool = False) -> Math:
        """A polynomial as a part of a product: in brackets if it needs them, and nothing for 1."""
        if polynomial == ONE and not is_divisor:
            return EMPTY
        is_plain = list(polynomial.terms.values()) == [1]
        if is_plain and (polynomial.degree <= 1 or not is_divisor):
            return self.polynomial(polynomial)
        bracketed = "(" + self.polynomial(polynomial) + ")"
        return bracketed.unbroken() if len(polynomial.terms) <= 3 else bracketed

    def multiple(self, coefficient: Polynomial, term: Math) -> tuple[Exact, Math]:
        """A term of a `signed_sum`."""
        if len(coefficient.terms) == 1:
            ((value, names),) = self.terms(coefficient)
            return value, times([names, term])
        return 1, times([self.factor(coefficient), term])

    def entries(self, point: Point) -> list[Math]:
        return [self.polynomial(entry) for entry in point]

    def state(self, point: Point) -> Math:
        return self.polynomial(point[0]) if len(point) == 1 else EMPTY.of(*self.entries(point))

    def value_at(self, point: Point, time: Math | str | None = None) -> Math:
        return self.value.sub(time or self.time).of(*self.entries(point))

    def q(self, point: Point, taken: Math) -> Math:
        return self.action_value.sub(self.time).of(COMMA.join(self.entries(point)) + "; " + taken)

    def left_side(self, label: int, point: Point, time: Math | str | None = None) -> Math:
        """The left side of the hypothesis with this number."""
        return self.hypothesis.sub(time or self.time).sup(f"({label})").of(*self.entries(point))

    def fact(self, fact: Fact) -> Math:
        """With the state's variables on the left, and no negative term where that can be."""
        terms = fact.polynomial.terms
        larger = Polynomial({names: max(value, 0) for names, value in terms.items()})
        smaller = larger - fact.polynomial
        variables = self.model.variables
        has_state_on_right = larger.names.isdisjoint(variables) and smaller.names & set(variables)
        if has_state_on_right or not larger.names:
            sign = EMPTY + " < " if fact.is_strict else AT_MOST
            return self.polynomial(smaller) + sign + self.polynomial(larger)
        sign = EMPTY + " > " if fact.is_strict else AT_LEAST
        return self.polynomial(larger) + sign + self.polynomial(smaller)


def power(base: Math, exponent: int) -> Math:
    return base if exponent == 1 else base.sup(str(exponent))
