"""One rule for each keyword: what may follow it, up to the next keyword."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyparsing as pp

from emp.errors import EmpError, Span
from emp.language import statements as st
from emp.language.tokens import NAME, NUMBER, NUMBERS, SIGNED_NAME, STAR, STRING, word


@dataclass(frozen=True)
class Rule:
    """`make` is called with the keyword, its span, and the tokens of `body`. `usage` is shown with an error."""

    usage: str
    body: pp.ParserElement
    make: Callable[..., st.Statement]


def _many(item: pp.ParserElement, least: int = 0, most: int | None = None) -> pp.ParserElement:
    """Repeats, as one token that is a tuple."""
    return pp.Group(item[least, ... if most is None else most]).set_parse_action(lambda tokens: [tuple(tokens[0])])


def _maybe(item: pp.ParserElement) -> pp.ParserElement:
    return pp.Opt(item, default=None)


def _made(kind: Callable[..., Any], parts: pp.ParserElement) -> pp.ParserElement:
    return pp.Group(parts).set_parse_action(lambda tokens: kind(*tokens[0]))


def _listing(usage: str, body: pp.ParserElement) -> Rule:
    return Rule(usage, body, lambda keyword, span, *items: st.Listing(keyword, span, items))


def _randvar(keyword: str, span: Span, name: st.Name, distribution: st.Word, rest: Any) -> st.Statement:
    if isinstance(rest, st.Numbers):
        return st.Discrete(keyword, span, (name,), rest)
    if rest and isinstance(rest[0], st.Name) and str(rest[0]).lower() == "discrete" and len(rest) > 2:
        hint = "give each a 'randvar' of its own, or use 'jrandvar' if they move together"
        raise EmpError("'randvar' takes one name", distribution.span, hint)
    return st.Distributed(keyword, span, name, distribution, rest)


def _chance(keyword: str, span: Span, each: st.Word | None, *items: Any) -> st.Chance:
    holds = next((k for k, item in enumerate(items) if isinstance(item, st.Word)), None)
    return st.Chance(keyword, span, each is not None, tuple(i for i in items if not isinstance(i, st.Word)), holds)


_OPERAND = NUMBER | NAME
_PUNCTUATION = pp.Suppress(pp.Regex(r"[\s(){}\[\],]*"))

_PENALTY = word("abs", "sqr", "maxz")
_ADJUSTMENT = _made(st.Adjustment, NAME - _PENALTY - _maybe(NUMBER | NAME + ~_PENALTY))

_HOLDS = word("holds") + pp.FollowedBy(_OPERAND)
_CHANCE = _maybe(word("each") + pp.FollowedBy(NAME)) + NAME + (~_HOLDS + NAME)[...] + pp.Opt(_HOLDS) + _OPERAND[..., 2]

_NOT, _ELSEIF, _ELSE = word("not"), word("elseif"), word("else")
_METHOD = _made(
    st.Method,
    word("chull") + _many(NUMBER, 0, 2) | word("bigm") + _many(NUMBER, 0, 3) | word("indic") + _many(pp.NoMatch()),
)
_PLAIN_NAME = ~word("not", "elseif", "else") + NAME


def _literal(item: pp.ParserElement) -> pp.ParserElement:
    return _made(lambda denied, named: st.Literal(named, denied is not None), _maybe(_NOT) + item)


_ROWS = _many(_literal(_PLAIN_NAME))
_CLAUSE = _made(st.Clause, _literal(STAR | _PLAIN_NAME) + _ROWS)
_LAST_CLAUSE = _made(lambda _, rows: st.Clause(None, rows), _ELSE + _ROWS)
_CLAUSES = _made(lambda *clauses: clauses, _CLAUSE + (_ELSEIF.suppress() - _CLAUSE)[...] + pp.Opt(_LAST_CLAUSE))
_METHOD_USAGE = "chull [bound] [eps], bigM [M [eps [threshold]]] or indic"

_TREE_FORM = pp.Regex(r"(?i)(twostage|binary|nway|multibranch|tlist|bundles)\b").set_parse_action(
    lambda text, at, tokens: st.Word(tokens[0].lower(), text.span(at, len(tokens[0])))
)

_RISK = pp.Opt(NAME + NAME) + _OPERAND
_AGENT = NAME + (STAR | SIGNED_NAME)[...]

# Spelt as the manual spells them; the parser ignores case.
RULES: dict[str, Rule] = {
    "randvar": Rule(
        "randvar PARAM discrete {PROBABILITY VALUE}, or: randvar PARAM DISTRIBUTION {PARAMETER}",
        NAME + (word("discrete") - NUMBERS | word() + _many(_OPERAND)),
        _randvar,
    ),
    "jrandvar": Rule("jrandvar PARAM PARAM ... {PROBABILITY VALUE VALUE ...}", _many(NAME, 1) + NUMBERS, st.Discrete),
    "sample": Rule("sample {PARAM} SIZE [METHOD]", _many(NAME) + NUMBER + _maybe(word()), st.Sampling),
    "correlation": _listing("correlation PARAM PARAM RHO", NAME + NAME + NUMBER),
    "setSeed": _listing("setSeed NUMBER", NUMBER),
    "stage": Rule(
        "stage NUMBER {NAME}, or: stage by SET {NAME}",
        (NUMBER | word("by").suppress() - NAME) + _many(NAME),
        st.Staging,
    ),
    "scenarios": Rule(
        'scenarios "FILE" ["SHEET"], scenarios "URL" "TABLE", or: scenarios NAME',
        (STRING | NAME) + _maybe(STRING),
        st.Scenarios,
    ),
    "scenarioset": _listing("scenarioset SET", NAME),
    "probability": _listing("probability PARAM", NAME),
    "random": _listing("random PARAM DATA", (NAME - NAME)[1, ...]),
    "tree": Rule(
        "tree twostage [N] | binary | nway N | multibranch {N} | tlist {N} | bundles {(STAGE, SCENARIO)}",
        _TREE_FORM + _PUNCTUATION + _many(NUMBER + _PUNCTUATION),
        st.Shape,
    ),
    "ExpectedValue": _listing("ExpectedValue X RESULT", NAME + NAME),
    **{
        keyword: _listing(f"{keyword} [X RESULT] ALPHA", _RISK)
        for keyword in ("cvarup", "cvarlo", "cvar", "varup", "varlo", "var")
    },
    "chance": Rule("chance ROW {ROW} [holds] RATIO [WEIGHT | VAR], or: chance each ROW {ROW} RATIO", _CHANCE, _chance),
    "adjustequ": Rule("adjustequ {ROW (abs | sqr | maxz) [WEIGHT]}", _many(_ADJUSTMENT, 1), st.Adjusting),
    "default": Rule(f"default {_METHOD_USAGE}", _METHOD + _many(pp.NoMatch()), st.Disjunctive),
    "disjunction": Rule(
        "disjunction [METHOD] [not] (BINARY | *) {[not] ROW} {elseif [not] (BINARY | *) {[not] ROW}} "
        f"[else {{[not] ROW}}], where METHOD is {_METHOD_USAGE}",
        _maybe(_METHOD) + _CLAUSES,
        st.Disjunctive,
    ),
    "vi": _listing("vi {VAR} {[-]FUNCTION VAR} {[-]ROW}", SIGNED_NAME[1, ...]),
    "qvi": _listing("qvi {(0 | [-]FUNCTION) VAR [SHADOW]} {[-]ROW}", (NUMBER | SIGNED_NAME)[1, ...]),
    "equilibrium": _listing("equilibrium, followed by visol, implicit, min, max and vi statements", pp.Empty()),
    "visol": _listing("visol {ROW}", NAME[1, ...]),
    "implicit": _listing("implicit {VAR ROW}", SIGNED_NAME[1, ...]),
    "min": _listing("min OBJECTIVE {VAR | *} {[-]ROW}", _AGENT),
    "max": _listing("max OBJECTIVE {VAR | *} {[-]ROW}", _AGENT),
    "dualvar": _listing("dualvar {VAR [-]ROW}", (NAME - SIGNED_NAME)[1, ...]),
    "dualequ": _listing("dualequ {[-]FUNCTION VAR}", (SIGNED_NAME - NAME)[1, ...]),
    "modeltype": Rule("modeltype mcp | nlp | mip | minlp", word(), st.ModelType),
    "bilevel": _listing("bilevel {VAR}, followed by min, max and vi statements", NAME[...]),
}
