"""The statements of one emission: X_hmm and X_hsmm, their _rng, and X_hmm_log_emission."""

import re
from collections.abc import Iterator

import chains
from emissions import Emission
from layout import Argument, argument, combinations, declared, firsts, function, passed, rejection

FIXED_DWELL = argument("array[] vector dwell")
FIXED_JUMP = argument("matrix jump", ("array[] vector", "pmhmm_stacked(jump)"))
CHAINS = {"hmm": [chains.MOVES], "hsmm": [FIXED_DWELL, chains.SIZES, FIXED_JUMP]}

EACH_STEP = """\
matrix[K, size(y)] log_emission = rep_matrix(0, K, size(y));
for (t in 1:size(y)) {{
  if ({missing}) continue;
  for (k in 1:K) {{
    log_emission[k, t] = {density};
  }}
}}
return log_emission;"""

EACH_VALUE = """\
matrix[K, size(y)] log_emission = rep_matrix(0, K, size(y));
array[256] int seen_at = rep_array(0, 256);  // values repeat, so their columns are shared
for (t in 1:size(y)) {{
  if ({missing}) continue;
  int slot = y[t] % size(seen_at) + 1;
  int before = seen_at[slot];
  for (k in 1:K) {{
    if (before && y[before] == y[t]) log_emission[k, t] = log_emission[k, before];
    else log_emission[k, t] = {density};
  }}
  seen_at[slot] = t;
}}
return log_emission;"""


class Statements:
    """Writes an emission's functions. The public ones only convert their arguments."""

    def __init__(self, emission: Emission) -> None:
        self.emission, self.data = emission, emission.data
        self.private = f"pmhmm_{emission.name}_emission"
        parameters = firsts(emission.parameters)
        self.declared, self.passed = declared(parameters), passed(parameters)
        self.y = declared(self.data.y[:1])
        # The check of y takes only the parameters that it needs, so that data stay plain numbers.
        self.of_data = [
            self.data.y[0],
            *(each for each in parameters if re.search(rf"\b{each.name}\b", emission.bad_value)),
        ]

    def functions(self) -> Iterator[str]:
        yield from (self._fault(), self._densities(), self._draws())
        for model in CHAINS:
            name = f"{self.emission.name}_{model}"
            yield from (self._check(name), self._check_data(name), self._check_chain(name, model))
            if model == "hmm":
                yield from self._log_emission(name)
            yield from (self._logp(name, model), self._simulation(name, model))
            yield from self._public(name, model)

    def _fault(self) -> str:
        faults = self.emission.faults
        worst = f"max({{{', '.join(faults)}}})" if len(faults) > 1 else faults[0]
        return function(
            "Return 0, or 1 for parameters at the edge of their range, or 2 for ones beyond it.",
            f"int {self.private}_fault({self.declared})",
            f"int K = {self.emission.states};" * ("K" in worst),
            f"return {worst};",
        )

    def _densities(self) -> str:
        emission = self.emission
        loop = EACH_VALUE if emission.repeats else EACH_STEP
        return function(
            "Return log_emission for arguments that have been checked.",
            f"matrix {self.private}_densities({self.y}, {self.declared})",
            f"int K = {emission.states};",
            f"if ({self.private}_fault({self.passed})) {{",
            "  return rep_matrix(negative_infinity(), K, size(y));\n}",
            emission.setup,
            f"return {emission.densities};"
            if emission.densities
            else loop.format(missing=self.data.missing, density=emission.density),
        )

    def _draws(self) -> str:
        return function(
            "Draw a value for each state of the path.",
            f"{self.data.y[0].kind} {self.private}_rng(array[] int path, {self.declared})",
            self.emission.draw_setup,
            f"{self.data.result} y;",
            f"for (t in 1:size(path)) {{\n  int k = path[t];\n  y[t] = {self.emission.draw};\n}}",
            "return y;",
        )

    def _check(self, name: str) -> str:
        along = self.emission.per_step
        message = f"{along} has `size({along})` entries, but there are `T` steps."
        return function(
            "Reject parameters whose fault is above `tolerated`.",
            f"void pmhmm_check_{name}({self.declared}, {'int T, ' * bool(along)}int tolerated)",
            rejection(f"size({along}) != T || T < 1", name, message) * bool(along),
            rejection(f"{self.private}_fault({self.passed}) > tolerated", name, self.emission.rule),
        )

    def _checked(self, name: str, length: str, tolerated: int) -> str:
        steps = f"{length}, " * bool(self.emission.per_step)
        return f"pmhmm_check_{name}({self.passed}, {steps}{tolerated});"

    def _check_data(self, name: str) -> str:
        return function(
            "Reject values that the emission cannot take.",
            f"void pmhmm_check_{name}_data({declared(self.of_data)})",
            "int t = 1;",
            f"while (t <= size(y) && !({self.emission.bad_value})) t += 1;",
            rejection("t <= size(y)", name, f"y[`t`] {self.emission.value_rule}"),
        )

    def _checked_data(self, name: str) -> str:
        return f"pmhmm_check_{name}_data({passed(self.of_data)});"

    def _check_chain(self, name: str, model: str) -> str:
        lengths = "with K = `K` and T = `T` > 0."
        if model == "hmm":
            chain = "array[] matrix P"
            body = [
                "array[3] int fault = pmhmm_statement_fault(K, T, P, init);",
                *chains.markov_rejections(
                    name,
                    "P and init have dims `dims(P)``dims(init)[1:1]`, but need [1 or T,K^r,K] and "
                    f"[K^r or K], {lengths}",
                ),
                rejection(
                    "pmhmm_start_fault(P[1], init) > tolerated",
                    name,
                    "P has no unique stationary distribution on all states; pass init. "
                    + chains.HARMLESS,
                ),
            ]
        else:
            chain = declared(firsts([chains.DWELL, chains.SIZES, chains.JUMP]))
            body = [
                "array[3] int fault = pmhmm_semi_markov_fault(K, T, dwell, sizes, jump, init);",
                *chains.semi_markov_rejections(
                    name,
                    "dwell, jump and init have dims `dims(dwell)[2:3]``dims(jump)[2:3]`"
                    "`dims(init)[1:1]` and sizes is `sizes`, but need [K,n+1], [K,K or K-1], [K] "
                    f"and K > 1 sizes in 1:n, {lengths}",
                    "tolerated",
                ),
            ]
        return function(
            "Reject a chain that does not suit K states and T steps, or a start fault above "
            "`tolerated`.",
            f"void pmhmm_check_{name}_chain(int K, int T, {chain}, vector init, int tolerated)",
            *body,
        )

    def _checked_chain(self, name: str, model: str, length: str, tolerated: str) -> str:
        chain = "P" if model == "hmm" else "{dwell}, sizes, {jump}"
        states = self.emission.states
        return f"pmhmm_check_{name}_chain({states}, {length}, {chain}, init, {tolerated});"

    def _log_emission(self, name: str) -> Iterator[str]:
        first, *others = combinations([self.data.y, *self.emission.parameters])
        yield function(
            "Return log p(y[t] | state k), K by T, for the hmm_ and hsmm_ functions. It is all "
            "-inf for parameters at the edge of their range.",
            f"matrix {name}_log_emission({declared(first)})",
            self._checked(name, "size(y)", 1),
            self._checked_data(name),
            f"return {self.private}_densities(y, {self.passed});",
        )
        for forms in others:
            yield function(
                chains.overload_doc(forms),
                f"matrix {name}_log_emission({declared(forms)})",
                f"return {name}_log_emission({passed(forms).replace('LENGTH', 'size(y)')});",
            )

    def _logp(self, name: str, model: str) -> str:
        emission, chain = self.emission, declared(firsts(CHAINS[model]))
        fused = f"{emission.family}, {emission.matrix or self.data.matrix}, {emission.theta}"
        densities = f"{self.private}_densities(y, {self.passed})"
        if model == "hmm":
            start_fault = "pmhmm_start_fault(P[1], init)"
            start = "vector[rows(init) ? rows(init) : rows(P[1])] start = pmhmm_start(P[1], init);"
            fast = f"pmhmm_compiled_hmm({fused}, pmhmm_unrounded(P), pmhmm_log_start(P[1], start))"
            plain = f"pmhmm_hmm_logp({densities}, P, start)"
        else:
            start_fault = "pmhmm_start_fault(dwell, sizes, jump, init)"
            start = "vector[sum(sizes)] log_init = pmhmm_log_cell_start(dwell, sizes, jump, init);"
            moves = "pmhmm_log_cell_moves(dwell, sizes, jump)"
            fast = f"pmhmm_compiled_hsmm({fused}, {moves}, log_init, sizes)"
            plain = f"pmhmm_hsmm_logp({densities}, {{dwell}}, sizes, {{jump}}, log_init)"
        attempt = [f"real logp = {fast};", "if (!is_nan(logp)) return logp;"]
        if emission.fuses_if:
            attempt = [f"if ({emission.fuses_if}) {{", *(f"  {line}" for line in attempt), "}"]
        # The header declines an infinite y by itself, which saves a pass over the data.
        checks_late = emission.bad_value == Emission.bad_value
        return function(
            "Return log p(y). An empty `init` is the stationary start.",
            f"real pmhmm_{name}_logp({self.y}, {chain}, {self.declared}, vector init)",
            self._checked(name, "size(y)", 1),
            self._checked_data(name) * (not checks_late),
            f"int at_edge = {self.private}_fault({self.passed});",
            self._checked_chain(name, model, "size(y)", "1 + at_edge"),
            f"if (at_edge || {start_fault}) return negative_infinity();",
            start,
            *attempt,
            self._checked_data(name) * checks_late,
            f"return {plain};",
        )

    def _simulation(self, name: str, model: str) -> str:
        chain = declared(firsts(CHAINS[model]))
        path = "P, pmhmm_start(P[1], init)" if model == "hmm" else "dwell, sizes, jump, init"
        return function(
            "Draw a series. An empty `init` is the stationary start.",
            f"{self.data.y[0].kind} pmhmm_{name}_rng({chain}, {self.declared}, vector init, "
            "int steps)",
            self._checked(name, "steps", 0),
            self._checked_chain(name, model, "steps", "0"),
            f"return {self.private}_rng({model}_simulate_rng({path}, steps), {self.passed});",
        )

    def _public(self, name: str, model: str) -> Iterator[str]:
        arguments = [*CHAINS[model], *self.emission.parameters, chains.OPTIONAL_INIT]
        yield from _overloads(
            f"y ~ {name}({passed(firsts(arguments))}), with the chain as in {model}_marginal_logp. "
            f"In state k, y[t] is {self.emission.law}.",
            f"real {name}_{self.data.suffix}",
            f"pmhmm_{name}_logp",
            [self.data.y, *arguments],
            "size(y)",
        )
        yield from _overloads(
            "Draw a series of `steps` values.",
            f"{self.data.y[0].kind} {name}_rng",
            f"pmhmm_{name}_rng",
            [*arguments, chains.STEPS],
            "pmhmm_max(steps, 0)",
        )


def _overloads(
    doc: str, head: str, core: str, arguments: list[Argument], length: str
) -> Iterator[str]:
    for place, forms in enumerate(combinations(arguments)):
        if chains.MOVES[0] in forms and chains.OPTIONAL_INIT[1] in forms:
            continue  # a chain that varies has no stationary start
        yield function(
            chains.overload_doc(forms) if place else doc,
            f"{head}({declared(forms)})",
            f"return {core}({passed(forms).replace('LENGTH', length)});",
        )
