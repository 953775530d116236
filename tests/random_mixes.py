"""Small random problems that mix every family, as plain data.

Every decision has a few whole values, so `mix_enumeration` can list them all. `mix_models` writes the same data as a
Pyomo model and annotations. A new family needs a class and a `_Drawing` method here, and a function in each of those.
"""

import math
import random
from dataclasses import dataclass, field
from fractions import Fraction

MOST_POLICIES = 300
MEASURES = ["ExpectedValue", "cvarup", "cvarlo", "varup", "varlo"]
_SCALES = [1] * 6 + [10**4, Fraction(1, 8)]
_CONDITIONAL_SCALES = [*_SCALES, Fraction(1, 2**27)]

# A polynomial is a list of (whole coefficient, names to multiply). A name is of a datum, a decision or a result.


@dataclass
class Decision:
    """`style` says how the model keeps it to `values`: by bounds, rows, a disjunction, and so on."""

    name: str
    stage: int
    values: list
    style: str
    cap: str | None = None  # a datum that is an upper bound as well


@dataclass
class Row:
    """The sides are polynomials in the data, or None. The model multiplies the whole row by `scale`."""

    lower: list | None
    body: list
    upper: list | None
    is_equality: bool = False
    scale: Fraction = Fraction(1)

    @property
    def parts(self):
        return [*(self.lower or []), *self.body, *(self.upper or [])]


@dataclass
class Soft:
    row: Row
    penalty: str
    weight: int


@dataclass
class Term:
    selector: str  # a decision's name, * or else
    negated: bool
    holding: list
    failing: list


@dataclass
class Choice:
    method: str  # as it is written, or gdp for a Disjunction of the model's own
    eps: Fraction
    terms: list


@dataclass
class Chance:
    rows: list
    ratio: Fraction
    each: bool
    weight: int
    result: str | None


@dataclass
class Measure:
    kind: str
    alpha: Fraction
    subject: list | None = None  # None for the objective
    result: str | None = None
    bounds: tuple = (None, None)
    through_variable: bool = False  # whether an equality defines a Var as the subject


@dataclass
class Follower:
    """It has one decision, and makes `cost` least. `style` is min, max or vi; the model multiplies by `scale`."""

    decision: Decision
    style: str
    cost: list
    rows: list
    soft: list
    scale: Fraction
    through_variable: bool  # whether an equality defines a Var as its objective


@dataclass
class Mix:
    """`outcomes[t]` lists (probability, {datum: value}) for stage t. The stages are independent."""

    sense: int
    outcomes: dict = field(default_factory=dict)
    stage: dict = field(default_factory=dict)  # of every name
    decisions: list = field(default_factory=list)
    cost: list = field(default_factory=list)  # the objective is sense * cost
    rows: list = field(default_factory=list)
    soft: list = field(default_factory=list)
    choices: list = field(default_factory=list)
    chances: list = field(default_factory=list)
    measures: list = field(default_factory=list)
    complementarities: list = field(default_factory=list)  # (Row, Row)
    ordered_sets: list = field(default_factory=list)  # (level, names)
    implications: list = field(default_factory=list)  # (a Boolean's name, another's)
    followers: list = field(default_factory=list)
    may_reward_failure: bool = False  # then a refusal is a right answer too

    def nodes(self, stage):
        return math.prod(len(outcomes) for t, outcomes in self.outcomes.items() if t <= stage)

    def stage_of(self, polynomial):
        return max((self.stage[name] for _, names in polynomial for name in names), default=1)


def random_mix(seed, followers=0):
    """With followers, the rest is the leader's."""
    return _Drawing(random.Random(seed), followers).mix


class _Drawing:
    def __init__(self, rng, followers):
        self.rng, self.mix = rng, Mix(rng.choice([1, -1]))
        self.stages = rng.choice([1, 2, 2, 2, 3, 3])
        self.is_nonlinear = self.often(0.12)
        self.typical = {}  # a value of each name, near which rows are cut so that most problems are feasible
        self.data, self.unknowns, self.fixed, self.policies = [], [], set(), 1
        for stage in range(2, self.stages + 1):
            self.add_outcomes(stage)
        for stage in [1, self.stages, *(rng.randint(1, self.stages) for _ in range(2))]:
            self.add_decision(stage)
        for _ in range(followers):
            self.add_follower()
        families = [
            (self.add_measure, 0.5),
            (self.add_measure, 0.25),
            (self.add_chance, 0.4),
            (self.add_chance, 0.1),
            (self.add_choice, 0.5),
            (self.add_choice, 0.2),
            (self.add_soft, 0.35),
            (self.add_soft, 0.1),
            (self.add_row, 0.4),
            (self.add_native, 0.2),
        ]
        for add, frequency in families:
            if self.often(frequency):
                add()
        self.add_objective()

    def often(self, frequency):
        return self.rng.random() < frequency

    def nonzero(self):
        return self.rng.choice([-3, -2, -1, 1, 2, 3])

    def level(self, least=1, most=9):
        """A probability, which is often exactly that of some outcomes."""
        if self.mix.outcomes and self.often(0.4):
            first = self.rng.choice(list(self.mix.outcomes.values()))[0][0]
            return self.rng.choice([first, 1 - first])
        return Fraction(self.rng.randint(least, most), 10)

    def add_outcomes(self, stage):
        rng, names = self.rng, [f"d{stage}{letter}" for letter in "ab"]
        span = (10**6, 10**7) if self.often(0.1) else (1, 3)
        weights = [rng.randint(*span) for _ in range(rng.randint(2, 4) if self.stages == 2 else 2)]
        self.mix.outcomes[stage] = [
            (Fraction(weight, sum(weights)), {name: rng.randint(-2, 3) for name in names}) for weight in weights
        ]
        self.mix.stage |= dict.fromkeys(names, stage)
        self.typical |= self.mix.outcomes[stage][0][1]
        self.data += names

    def add_decision(self, stage, style=None):
        rng = self.rng
        start = 0 if style else rng.randint(-2, 1)
        values = list(range(start, start + (2 if style else rng.randint(2, 4))))
        style = style or rng.choice(["bounds"] * 5 + ["rows", "rows", "fixed", "free", "wide", "vast"])
        room = MOST_POLICIES // self.policies // (1 if style in ("binary", "boolean") else 2)
        while len(values) > 2 and len(values) ** self.mix.nodes(stage) > room:
            values.pop()
        if len(values) ** self.mix.nodes(stage) > room:
            return None
        values = [rng.choice(values)] if style == "fixed" or self.often(0.04) else values
        self.policies *= len(values) ** self.mix.nodes(stage)
        decision = Decision(f"x{len(self.mix.decisions)}", stage, values, style)
        if style == "bounds" and self.data and self.often(0.2):
            decision.cap = rng.choice(self.data)
        self.mix.decisions.append(decision)
        self.fixed |= {decision.name} if len(values) == 1 else set()
        self.mix.stage[decision.name] = 1 if style == "fixed" else stage
        self.typical[decision.name] = rng.choice(values)
        self.unknowns += [] if style == "boolean" else [decision.name]
        return decision.name

    def add_result(self, typical):
        name = f"r{len(self.mix.stage)}"
        self.mix.stage[name], self.typical[name] = 1, typical
        return name

    def polynomial(self, names=None, random_coefficients=0.25):
        rng, names = self.rng, names or self.unknowns
        chosen = rng.sample(names, min(len(names), rng.randint(1, 3)))
        terms = [(self.nonzero(), (name,)) for name in chosen]
        if self.data and self.often(random_coefficients):
            terms.append((rng.choice([-1, 1]), (rng.choice(self.data), chosen[0])))
        if self.is_nonlinear and self.often(0.4):
            terms.append((rng.choice([-1, 1]), tuple(rng.choices([d.name for d in self.plain_decisions()], k=2))))
        return terms

    def plain_decisions(self):
        return [decision for decision in self.mix.decisions if decision.style != "boolean"]

    def value(self, polynomial):
        return round(sum(a * math.prod(self.typical[name] for name in names) for a, names in polynomial))

    def row(self, body=None, slack=(-1, 2), kinds="<<<>>>=~", scales=_SCALES, random_side=0.4):
        rng, body = self.rng, body or self.polynomial()
        shift = [(rng.choice([-1, 1]), (rng.choice(self.data),))] if self.data and self.often(random_side) else []
        middle, kind = self.value(body) - self.value(shift), rng.choice(kinds)
        lower, upper = ([(middle + sign * rng.randint(*slack), ()), *shift] for sign in (-1, 1))
        scale = Fraction(rng.choice(scales))
        if self.fixed.issuperset(name for _, names in body for name in names if name not in self.data):
            scale = max(scale, 1)  # a tiny constant cannot be told from a rounding error
        if kind == "=":
            return Row([(middle, ()), *shift], body, [(middle, ()), *shift], True, scale)
        if kind == "~":
            lower, upper = sorted([lower, upper])
        return Row(None if kind == "<" else lower, body, None if kind == ">" else upper, False, scale)

    def add_row(self):
        self.mix.rows.append(self.row(slack=(0, 5), kinds="<<<>>>~"))

    def add_soft(self):
        penalty = self.rng.choice(["abs", "maxz", "maxz", "abs", "sqr"])
        self.mix.soft.append(Soft(self.row(scales=[1]), penalty, self.rng.randint(0, 4)))

    def add_measure(self):
        rng, subject = self.rng, self.polynomial(random_coefficients=0.6)
        subject += [(self.nonzero(), (rng.choice(self.data),))] if self.data and self.often(0.5) else []
        middle = self.value(subject)
        bounds = tuple(middle + sign * rng.randint(-1, 6) if self.often(0.2) else None for sign in (-1, 1))
        result = self.add_result(middle)
        self.mix.measures.append(Measure(rng.choice(MEASURES), self.level(), subject, result, bounds, self.often(0.3)))
        self.unknowns.append(result)

    def add_chance(self):
        rng, first = self.rng, [name for name in self.unknowns if self.mix.stage[name] == 1]
        bodies = [self.polynomial(first, 0) if self.often(0.5) else None for _ in range(rng.randint(1, 3))]
        rows = [self.row(body, (0, 3), scales=_CONDITIONAL_SCALES, random_side=0.8) for body in bodies]
        if self.mix.chances and self.often(0.3):
            rows.append(self.mix.chances[0].rows[0])
        form = rng.choice(["joint", "each", "weight", "result"])
        result = self.add_result(0) if form == "result" else None
        weight = rng.randint(1, 9) if form == "weight" else 0
        self.mix.chances.append(Chance(rows, self.level(0, 10), form == "each", weight, result))
        if result:
            self.mix.cost.append((rng.randint(0, 9), (result,)))
        if result and self.often(0.3):
            self.mix.rows.append(self.row([(4, (result,)), *self.polynomial()], (0, 3), "<<<>"))
            self.mix.may_reward_failure |= self.mix.rows[-1].lower is not None

    def add_choice(self):
        rng = self.rng
        methods = ["", "chull", "bigM", "indic", "gdp", "chull 0.5", "bigM"]
        method, count = rng.choice(methods), rng.choice([1, 2, 2, 2, 3])
        terms = []
        for k in range(count):
            named = None
            if method != "gdp" and (count == 1 or self.often(0.35)):
                named = self.add_decision(rng.randint(1, self.stages), rng.choice(["binary", "boolean"]))
            selector = named or ("else" if 0 < k == count - 1 and method != "gdp" and self.often(0.6) else "*")
            holding = [self.row(scales=_CONDITIONAL_SCALES) for _ in range(rng.choice([1, 1, 2]))]
            failing = [self.row(scales=[1, Fraction(1, 8)])] if method != "gdp" and self.often(0.25) else []
            if terms and terms[0].holding and method != "gdp" and self.often(0.15):
                failing = [row for row in terms[0].holding[:1] if row.scale <= 1]
            terms.append(
                Term(selector, bool(named) and self.often(0.3), [] if failing and self.often(0.3) else holding, failing)
            )
        if count > 1 or terms[0].selector != "*":
            self.mix.choices.append(Choice(method, Fraction(1, 2 if method == "chull 0.5" else 10**4), terms))

    def add_native(self):
        rng, names = self.rng, [decision.name for decision in self.plain_decisions()]
        booleans = [decision.name for decision in self.mix.decisions if decision.style == "boolean"]
        if len(booleans) > 1:
            self.mix.implications.append(tuple(rng.sample(booleans, 2)))
        elif self.often(0.4):
            self.mix.ordered_sets.append((rng.randint(1, 2), rng.sample(names, min(len(names), 3))))
        elif self.often(0.5):
            self.mix.complementarities.append((self.row(None, (0, 0), "<>"), self.row(None, (0, 3), "<>")))
        else:
            self.mix.complementarities.append((self.row(None, (0, 2), "~"), Row(None, self.polynomial(), None)))

    def add_follower(self):
        """It takes over a decision. A continuous one has slopes of 1 in its rows, so that its replies are whole."""
        rng, taken = self.rng, {follower.decision.name for follower in self.mix.followers}
        free = [d for d in self.mix.decisions if d.name not in taken | self.fixed and not self.is_seen(d.name)]
        if not free:
            return
        own = rng.choice(free)
        own.style, y = rng.choice(["continuous", "continuous", "bounds"]), own.name
        others = [d for d in self.mix.decisions if d is not own]
        # A cut is exact only over integers.
        others = [d.name for d in others if own.style == "continuous" or d.style in ("bounds", "rows", "fixed")]

        def given(latest=3):
            names = [name for name in others + self.data if self.mix.stage[name] <= latest]
            return [
                (rng.choice([-2, -1, 1]), (name,)) for name in rng.sample(names, min(len(names), rng.randint(0, 2)))
            ]

        def row(kinds, scales):
            slope = rng.choice([-1, 1]) if own.style == "continuous" else self.nonzero()
            return self.row([(slope, (y,)), *given()], (0, 2), kinds, scales)

        soft = [Soft(row("<>=~", [1]), rng.choice(["abs", "maxz"]), rng.randint(1, 4))] if self.often(0.25) else []
        if soft or self.often(0.5):
            slope = [*given(), (rng.randint(-2, 2) + Fraction(1, 7), ())]
        else:
            aim = given(own.stage)
            slope = [(1, (y,)), *((2 * a, names) for a, names in aim), (-2 * (self.value(aim) + self.typical[y]), ())]
        cost = [(a, (*names, y)) for a, names in slope] + given()
        style = rng.choice(["min", "max", "vi"] if own.style == "continuous" else ["min", "max"])
        rows = [row("<<<>>>~=", [*_SCALES, Fraction(1, 2**13)]) for _ in range(rng.choice([0, 1, 1, 2]))]
        scale = Fraction(rng.choice([*_CONDITIONAL_SCALES, 2**20]))
        self.mix.followers.append(Follower(own, style, cost, rows, soft, scale, style != "vi" and self.often(0.4)))

    def is_seen(self, name):
        """Whether a follower's rows hold it. Were it a follower's too, a reply might have to be a fraction."""
        rows = [row for follower in self.mix.followers for row in [*follower.rows, *(s.row for s in follower.soft)]]
        return any(name in names for row in rows for _, names in row.parts) or any(
            name in names for f in self.mix.followers if f.decision.style == "continuous" for _, names in f.cost
        )

    def add_objective(self):
        rng, mix = self.rng, self.mix
        mix.cost += [(rng.randint(-3, 3), (name,)) for name in self.unknowns if self.often(0.8)]
        names = [decision.name for decision in self.plain_decisions()]
        mix.cost += [(self.nonzero(), (rng.choice(names),))]
        mix.cost += [(rng.choice([-1, 1]), (datum, rng.choice(names))) for datum in self.data]
        if self.often(0.25):
            mix.measures.append(Measure(rng.choice(MEASURES[1:]), self.level()))
