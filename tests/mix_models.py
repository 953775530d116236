"""A `Mix` as a user would write it: a Pyomo model and annotations."""

import math

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

# Only a disjunction keeps such a variable to its values, so every M that rests on it is large, or there is none.
_WIDTHS = {"wide": 1e4, "vast": 1e7, "free": None}


def written(mix):
    writer = _Writer(mix)
    return writer.model, "\n".join(writer.lines)


class _Writer:
    def __init__(self, mix):
        self.mix, self.model, self.lines, self.row_names = mix, pyo.ConcreteModel(), [], {}
        self.write_data()
        for decision in mix.decisions:
            self.write_decision(decision)
        self.write_results()
        for row in mix.rows:
            self.row(row)
        for soft in mix.soft:
            self.lines.append(f"adjustequ {self.row(soft.row)} {soft.penalty} {soft.weight}")
        self.lines += ["bilevel"] if mix.followers else []
        for follower in mix.followers:
            self.write_follower(follower)
        for k, choice in enumerate(mix.choices):
            (self.write_gdp if choice.method == "gdp" else self.write_choice)(f"choice{k}", choice)
        for chance in mix.chances:
            rows, last = " ".join(map(self.row, chance.rows)), chance.result or chance.weight or ""
            self.lines.append(f"chance {'each ' * chance.each}{rows} {chance.ratio} {last}")
        for spec in mix.measures:
            self.write_measure(spec)
        self.write_native()
        self.add("goal", pyo.Objective(expr=mix.sense * self.expression(mix.cost), sense=mix.sense))

    def add(self, name, component, stage=1):
        self.model.add_component(name, component)
        self.lines += [f"stage {stage} {name}"] if stage > 1 else []
        return component

    def expression(self, polynomial, scale=1):
        find = self.model.component
        return sum(math.prod(map(find, names), start=float(scale * a)) for a, names in polynomial)

    def relation(self, row):
        lower, body, upper = (
            None if part is None else self.expression(part, row.scale) for part in (row.lower, row.body, row.upper)
        )
        if row.is_equality:
            return body - lower == 0
        if lower is not None and upper is not None:
            return pyo.inequality(lower, body, upper)
        return body <= upper if upper is not None else body if lower is None else body >= lower

    def row(self, row):
        if id(row) not in self.row_names:
            self.row_names[id(row)] = f"row{len(self.row_names)}"
            self.add(self.row_names[id(row)], pyo.Constraint(expr=self.relation(row)))
        return self.row_names[id(row)]

    def write_data(self):
        for stage, outcomes in self.mix.outcomes.items():
            for name in outcomes[0][1]:
                self.add(name, pyo.Param(initialize=77, mutable=True), stage)
            table = "  ".join(f"{p} {' '.join(map(str, outcome.values()))}" for p, outcome in outcomes)
            self.lines.append(f"jrandvar {' '.join(outcomes[0][1])} {table}")

    def write_decision(self, decision):
        name, style, values = decision.name, decision.style, decision.values
        stage, (low, high) = self.mix.stage[name], (values[0], values[-1])
        if style in ("binary", "boolean", "fixed"):
            var = (
                pyo.BooleanVar()
                if style == "boolean"
                else pyo.Var(within=pyo.Binary if style == "binary" else pyo.Reals)
            )
            self.add(name, var, stage)
            if len(values) == 1:
                var.fix(bool(low) if style == "boolean" else low)
        elif style in ("bounds", "continuous"):
            cap = decision.cap and self.model.component(decision.cap) + 1
            domain = pyo.Integers if style == "bounds" else pyo.Reals
            var = self.add(name, pyo.Var(within=domain, bounds=(low, cap if decision.cap else high)), stage)
            if decision.cap:
                self.add(f"{name}_most", pyo.Constraint(expr=var <= high))
        elif style == "rows":
            var = self.add(name, pyo.Var(within=pyo.Integers), stage)
            self.add(f"{name}_range", pyo.Constraint(expr=(3 * low - 1, 3 * var, 3 * high + 2)))
        else:
            width = _WIDTHS[style]
            var = self.add(name, pyo.Var(bounds=(width and -width, width)), stage)
            self.add(f"{name}_is", pyo.Constraint(range(len(values)), rule=lambda _, k: var == values[k]))
            terms = " elseif ".join(f"* {name}_is[{k}]" for k in range(len(values)))
            self.lines += [f"disjunction {['chull', 'bigM'][low % 2]} {terms}"] if len(values) > 1 else []

    def write_follower(self, follower):
        y, style = follower.decision.name, follower.style
        rows = [*map(self.row, follower.rows), *(self.row(soft.row) for soft in follower.soft)]
        rows += [f"{y}_most"] if follower.decision.cap else []
        if style == "vi":
            slope = [(a * names.count(y), names[:-1]) for a, names in follower.cost if y in names]
            self.add(f"{y}_aim", pyo.Expression(expr=self.expression(slope, follower.scale)))
        else:
            aim = self.expression(follower.cost, follower.scale if style == "min" else -follower.scale)
            if follower.through_variable:
                var = self.add(f"{y}_aim", pyo.Var(), self.mix.stage_of(follower.cost))
                rows.append(self.add(f"{y}_aim_is", pyo.Constraint(expr=var == aim)).name)
            else:
                self.add(f"{y}_aim", pyo.Expression(expr=aim))
        self.lines.append(f"{style} {y}_aim {y} {' '.join(rows)}")
        for soft in follower.soft:
            self.lines.append(f"adjustequ {self.row(soft.row)} {soft.penalty} {soft.weight * follower.scale}")

    def write_results(self):
        for spec in self.mix.measures:
            if spec.result:
                self.add(spec.result, pyo.Var(bounds=spec.bounds))
        for chance in self.mix.chances:
            if chance.result:
                self.add(chance.result, pyo.Var(bounds=(0, 1) if len(chance.rows) % 2 else None))

    def write_measure(self, spec):
        alpha = "" if spec.kind == "ExpectedValue" else spec.alpha
        if spec.subject is None:
            self.lines.append(f"{spec.kind} {alpha}")
            return
        name, subject = f"{spec.result}_of", self.expression(spec.subject)
        if spec.through_variable:
            var = self.add(name, pyo.Var(), self.mix.stage_of(spec.subject))
            self.add(f"{name}_is", pyo.Constraint(expr=var == subject))
        else:
            self.add(name, pyo.Expression(expr=subject))
        self.lines.append(f"{spec.kind} {name} {spec.result} {alpha}")

    def write_choice(self, name, choice):
        words = ["disjunction", choice.method]
        for k, term in enumerate(choice.terms):
            words += ["elseif"] * (k > 0 and term.selector != "else") + ["not"] * term.negated + [term.selector]
            words += [*map(self.row, term.holding), *(f"not {self.row(row)}" for row in term.failing)]
        self.lines.append(f"{' '.join(words)}  # {name}")

    def write_gdp(self, name, choice):
        stage = max(self.mix.stage_of(row.parts) for term in choice.terms for row in term.holding)
        self.add(name, Disjunction(expr=[[*map(self.relation, term.holding)] for term in choice.terms]), stage)

    def write_native(self):
        find = self.model.component
        for pair in self.mix.complementarities:
            self.add("pair", Complementarity(expr=complements(*map(self.relation, pair))))
        for level, names in self.mix.ordered_sets:
            self.add("ordered", pyo.SOSConstraint(rule=lambda _, names=names: [*map(find, names)], sos=level))
        for cause, effect in self.mix.implications:
            self.add("logic", pyo.LogicalConstraint(expr=find(cause).implies(find(effect))))
