"""The rejections and overloads of the hmm_ and hsmm_ functions, whose bodies are elsewhere."""

from collections.abc import Iterator

import chains
from layout import Argument, argument, combinations, declared, firsts, function, passed, rejection

RESULTS = {
    "marginal_logp": "real",
    "state_probs": "matrix",
    "filtered_probs": "matrix",
    "viterbi": "array[] int",
    "sample_states_rng": "array[] int",
    "forecast_probs": "matrix",
    "forecast_rng": "array[] int",
    "simulate_rng": "array[] int",
    "log_likelihood_loo": "vector",
    "log_likelihood_one_step": "vector",
    "predicted_probs": "matrix",
    "loo_probs": "matrix",
}
CHAINS = {
    "hmm": [chains.MOVES, chains.INIT],
    "hsmm": [chains.DWELL, chains.SIZES, chains.JUMP, chains.OPTIONAL_INIT],
}


def _arguments(model: str, task: str) -> list[Argument]:
    data = [] if task == "simulate_rng" else [argument("matrix log_emission")]
    steps = [chains.STEPS] if task.startswith(("forecast", "simulate")) else []
    return [*data, *CHAINS[model], *steps]


def _check(model: str, task: str) -> str:
    name, forms = f"{model}_{task}", firsts(_arguments(model, task))
    has_data, has_steps = forms[0].name == "log_emission", forms[-1].name == "steps"
    span = "+".join(["T"] * has_data + ["steps"] * has_steps)
    length = " + ".join(["cols(log_emission)"] * has_data + ["steps"] * has_steps)
    names, dims, needs = (
        ("log_emission, ", "`dims(log_emission)`", "[K,T], ") if has_data else [""] * 3
    )
    if model == "hmm":
        states = "rows(log_emission)" if has_data else "dims(P)[3]"
        fault = f"pmhmm_chain_fault({states}, {length}, P, init)"
        rejections = chains.markov_rejections(
            name,
            f"{names}P and init have dims {dims}`dims(P)``dims(init)[1:1]`, but need {needs}"
            f"[1 or {span},K^r,K] and [K^r or K].",
        )
    else:
        states = "rows(log_emission)" if has_data else "size(sizes)"
        fault = f"pmhmm_semi_markov_fault({states}, {length}, dwell, sizes, jump, init)"
        rejections = chains.semi_markov_rejections(
            name,
            f"{names}dwell, jump and init have dims {dims}`dims(dwell)[1:3]``dims(jump)`"
            f"`dims(init)[1:1]` and sizes is `sizes`, but need {needs}[1 or {span},K,n+1], "
            f"[1 or {span},K,K or K-1], [K] and K > 1 sizes in 1:n.",
            "1" if task == "marginal_logp" else "0",
        )
    if has_data:
        rejections += [
            "array[2] int bad = pmhmm_bad_entry(log_emission);",
            rejection("bad[1]", name, "log_emission`bad` is NaN or +inf."),
        ]
    return function(
        f"Reject bad arguments of {name}.",
        f"void pmhmm_check_{name}({declared(forms)})",
        rejection("steps < 1", name, "steps is `steps`, but must be at least 1.") * has_steps,
        f"array[3] int fault = {fault};",
        *rejections,
    )


def rejections(model: str) -> list[str]:
    """Return the check of each function of `model`, which is "hmm" or "hsmm"."""
    return [_check(model, task) for task in RESULTS]


def overloads(model: str) -> Iterator[str]:
    """Yield each function for every other form of its arguments."""
    for task, result in RESULTS.items():
        name = f"{model}_{task}"
        for forms in list(combinations(_arguments(model, task)))[1:]:
            yield function(
                chains.overload_doc(forms).replace("The same", name),
                f"{result} {name}({declared(forms)})",
                f"return {name}({passed(forms)});",
            )
