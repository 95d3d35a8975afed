"""Running Stan in tests, with the compiler and headers that PyStan's httpstan holds."""

import asyncio
import os
import subprocess
from functools import cache, cached_property
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pmhmm
from pmhmm.stan.cmdstan import find_cmdstan

INCLUDE = "functions {\n#include pmhmm/all.stanfunctions\n"
# One compile serves pure Stan and each of the header's targets: the fixture `engine` chooses.
SWITCHED = [
    '-DPMHMM_WIDEST=std::atoi(std::getenv("PMHMM_WIDEST"))',
    f"-include{pmhmm.stan.include_path() / 'pmhmm' / 'pmhmm.hpp'}",
]


def require_pystan():
    # From the repository's root `import stan` finds the folder stan/, so that proves nothing.
    if find_spec("httpstan") is None:
        stop = pytest.fail if os.environ.get("REQUIRE_PYSTAN") else pytest.skip
        stop("PyStan is not installed")


def require_cmdstan():
    try:
        find_cmdstan()
    except (ImportError, RuntimeError) as error:
        pytest.skip(str(error).split(". ")[0])


def stanc(program, *flags, include=None, binary=None):
    """Run Stan's compiler on a file, with that folder or else the library's as include path."""
    require_pystan()
    binary = binary or Path(find_spec("httpstan").origin).with_name("stanc")
    command = [binary, f"--include-paths={include or pmhmm.stan.include_path()}", *flags, program]
    return subprocess.run(command, capture_output=True, text=True)


@cache
def _outcome(code, flags):
    try:
        return _compile(code, flags)
    except Exception as error:  # kept, or every test would spend a minute to fail again
        return error


def compiled(code, *flags):
    """Return httpstan's module for a program, which it keeps in its cache for `stan.build` too."""
    require_pystan()
    if isinstance(outcome := _outcome(code, flags), Exception):
        raise outcome
    return outcome


def _compile(code, flags):
    from httpstan import cache as store
    from httpstan import models

    name = models.calculate_model_name(code)
    try:
        return models.import_services_extension_module(name)
    except KeyError:
        pass
    run = subprocess.run
    # A busy machine can miss the one second that httpstan gives stanc.
    with mock.patch("subprocess.run", lambda *args, timeout=None, **kwargs: run(*args, **kwargs)):
        # Little optimisation, and little garbage collection in GCC, halve the build against -O1.
        flags = ["-Og", "--param=ggc-min-heapsize=1500000", "-g0", "-std=c++17", "-w", *flags]
        output = asyncio.run(models.build_services_extension_module(code, flags))
    store.dump_services_extension_module_compiler_output(output, name)
    store.dump_stanc_warnings("", name)
    return models.import_services_extension_module(name)


# Each kind of variable: its declaration, number of axes and block.
_KINDS = {
    "real": ("real", 0, "parameters"),
    "vector": ("vector[{0}]", 1, "parameters"),
    "matrix": ("matrix[{0}, {1}]", 2, "parameters"),
    "vectors": ("array[{0}] vector[{1}]", 2, "parameters"),
    "matrices": ("array[{0}] matrix[{1}, {2}]", 3, "parameters"),
    "schedule": ("array[{0}, {1}] vector[{2}]", 3, "parameters"),
    "channels": ("array[{0}] vector[{1}]", 2, "data"),
    "observed": ("vector[{0}]", 1, "data"),
    "int": ("int", 0, "data"),
    "ints": ("array[{0}] int", 1, "data"),
    "table": ("array[{0}, {1}] int", 2, "data"),
}

# A result travels as three lengths, -1 for an axis that it lacks, and then its entries in C order.
_FLAT = """
vector flat(real x) { return [-1, -1, -1, x]'; }
vector flat(vector x) { return append_row([rows(x), -1, -1]', x); }
vector flat(array[] int x) { return append_row([size(x), -1, -1]', to_vector(x)); }
vector flat(matrix x) { return append_row([rows(x), cols(x), -1]', to_vector(x')); }
vector flat(array[,] int x) { return flat(to_matrix(x)); }
vector flat(array[] vector x) {
  matrix[size(x), rows(x[1])] stacked;
  for (i in 1:size(x)) stacked[i] = x[i]';
  return flat(stacked);
}
vector flat(array[] matrix x) {
  int n = num_elements(x[1]);
  vector[n * size(x)] entries;
  for (i in 1:size(x)) entries[(i * n - n + 1):(i * n)] = to_vector(x[i]');
  return append_row(to_vector(dims(x)), entries);
}
vector padded(vector x, int n) { return append_row(x, zeros_vector(n - rows(x))); }
real probed(vector x) {
  if (x[1] == -1) return x[4];
  real total = 0;
  for (i in 4:rows(x)) if (!is_inf(x[i])) total += sin(i - 3) * x[i];
  return total;
}
"""


def probed(values):
    """Return the number whose gradient `Expressions.gradient` gives for an array."""
    values = np.ravel(values)
    return np.sin(np.arange(1, len(values) + 1)) @ np.where(np.isinf(values), 0, values)


class Expressions:
    """One program that evaluates any of many expressions, as a compile takes a minute.

    `smooth` ones have gradients, and may be statements with ``~``. `variables` maps each kind in
    `_KINDS` to names; a call gives values for those that its expression uses.
    """

    def __init__(self, smooth, other=(), **variables):
        self.smooth, self.all = list(smooth), [*smooth, *other]
        self.kinds = {name: kind for kind, names in variables.items() for name in names.split()}

    @property
    def code(self):
        blocks = {"data": "int which; int room; int draws;\n", "parameters": ""}
        for name, kind in self.kinds.items():
            form, ndim, block = _KINDS[kind]
            blocks["data"] += f"array[{ndim}] int {name}_dims;\n" * (ndim > 0)
            blocks[block] += f"{form.format(*(f'{name}_dims[{n}]' for n in (1, 2, 3)))} {name};\n"
        model = "".join(
            f"if (which == {n}) {each if '~' in each else f'target += probed(flat({each}))'};\n"
            for n, each in enumerate(self.smooth)
        )
        generated = "".join(
            f"if (which == {n}) result[:, draw] = padded(flat({each}), room);\n"
            for n, each in enumerate(self.all)
            if "~" not in each
        )
        return pmhmm.stan.inline_includes(
            f"{INCLUDE}{_FLAT}}}\ndata {{\n{blocks['data']}}}\n"
            f"parameters {{\n{blocks['parameters']}}}\nmodel {{\n{model}}}\n"
            "generated quantities {\nmatrix[room, draws] result;\n"
            "// httpstan seeds this generator with 0, after which its first numbers are tiny.\n"
            "for (draw in 1:5000) { real unused = uniform_rng(0, 1); }\n"
            f"for (draw in 1:draws) {{\n{generated}}}\n}}\n"
        )

    @cached_property
    def module(self):
        headers = sorted((pmhmm.stan.include_path() / "pmhmm").rglob("*.hpp"))
        digest = sha256(b"".join(path.read_bytes() for path in headers)).hexdigest()
        return compiled(f"{self.code}// so that the cache knows the header: {digest}\n", *SWITCHED)

    def _inputs(self, expression, values, room=0, draws=0):
        assert values.keys() <= self.kinds.keys()
        data, parameters = {"which": self.all.index(expression), "room": room, "draws": draws}, {}
        for name, kind in self.kinds.items():
            _, ndim, block = _KINDS[kind]
            dtype = int if kind in ("int", "ints", "table") else float
            value = np.asarray(values.get(name, np.zeros((0,) * ndim)), dtype)
            assert value.ndim == ndim, name
            if ndim:
                data[f"{name}_dims"] = np.array(value.shape)
            if block == "data":
                data[name] = value
            else:
                parameters[name] = value.swapaxes(-1, -2) if kind.startswith("matri") else value
        return data, np.concatenate([p.ravel() for p in parameters.values()]).tolist(), parameters

    def draws(self, expression, count, /, room=16, **values):
        """Return that many results, each of at most `room` - 3 entries. The seed is fixed."""
        data, point, _ = self._inputs(expression, values, room, count)
        flat = np.reshape(
            self.module.write_array(data, point, True, True)[len(point) :], (-1, room)
        )
        shape = [int(n) for n in flat[0, :3] if n >= 0]
        return flat[:, 3 : 3 + int(np.prod(shape))].reshape(count, *shape)

    def __call__(self, expression, /, **values):
        """Return the result, computed on plain numbers."""
        if "~" in expression:
            return self.gradient(expression, **values)[0]
        return self.draws(expression, 1, room=100_000, **values)[0]

    def gradient(self, expression, /, **values):
        """Return the result, or `probed` of an array, and its gradient for each parameter."""
        assert expression in self.smooth
        data, point, parameters = self._inputs(expression, values)
        flat = np.array(self.module.log_prob_grad(data, point, False))
        pieces = np.split(flat, np.cumsum([p.size for p in parameters.values()])[:-1])
        gradient = {}
        for (name, value), piece in zip(parameters.items(), pieces, strict=True):
            if name in values:
                piece = piece.reshape(value.shape)
                is_matrix = self.kinds[name].startswith("matri")
                gradient[name] = piece.swapaxes(-1, -2) if is_matrix else piece
        return self.module.log_prob(data, point, False), gradient

    def assert_equals(self, expression, graph, /, simplexes="", **values):
        """Hold the value and gradient to 1e-8 against a function from tensors to a tensor.

        `graph` takes the parameters by name. `simplexes` names those whose rows sum to 1.
        """
        value, gradient = self.gradient(expression, **values)
        inputs = {name: pt.tensor(name, shape=np.shape(values[name])) for name in gradient}
        result = graph(**inputs)
        cost = result
        if result.ndim:
            weights = pt.sin(pt.arange(1, result.size + 1, dtype="float64"))
            cost = weights @ pt.switch(pt.isinf(result), 0.0, result).ravel()
        outputs = [result, cost, *pt.grad(cost, list(inputs.values()))]
        function = pytensor.function(list(inputs.values()), outputs)
        whole, expected, *slopes = function(*(np.asarray(values[name], float) for name in inputs))
        assert np.isfinite(expected)
        close(value, expected)
        found = self(expression, **values)
        close(found, whole.reshape(np.shape(found)))
        for name, slope in zip(inputs, slopes, strict=True):
            assert np.isfinite(gradient[name]).all(), name
            if name in simplexes.split():
                close(for_logits(gradient[name], values[name]), for_logits(slope, values[name]))
            else:
                close(gradient[name], slope)

    def assert_logp_equals(self, expression, dist, data, /, **values):
        """The same against the logp of the PyMC distribution that `dist` builds."""
        self.assert_equals(expression, lambda **x: pm.logp(dist(**x), data).sum(), **values)


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def for_logits(gradient, p):
    """Return the part of a gradient that is defined on a simplex: that for its logits."""
    weighted = np.where(np.asarray(p) > 0, gradient, 0) * p
    return weighted - p * weighted.sum(axis=-1, keepdims=True)


def assert_frequencies(draws, outcomes, probabilities):
    """Each outcome's share of the draws is within 4.5 standard errors of its probability."""
    shares = np.array([(draws == outcome).all(axis=-1).mean() for outcome in outcomes])
    probabilities = np.asarray(probabilities)
    assert not shares[probabilities == 0].any()
    error = np.sqrt(probabilities * (1 - probabilities) / len(draws))
    assert (abs(shares - probabilities) <= 4.5 * error + 2 / len(draws)).all()


def rejects(message):
    return pytest.raises(ValueError, match=message)
