"""The arguments that describe a chain, and the rejections of bad ones."""

from layout import Form, argument, rejection

STACKED = "{pmhmm_stacked(%s)}"
MOVES = argument("array[] matrix P", ("matrix", "{P}"), ("array[] vector", STACKED % "P"))
DWELL = argument("array[,] vector dwell", ("array[] vector", "{dwell}"))
JUMP = argument("array[] matrix jump", ("matrix", "{jump}"), ("array[] vector", STACKED % "jump"))
SIZES = argument("array[] int sizes")
INIT = argument("vector init")
OPTIONAL_INIT = (*INIT, Form("", "init", "zeros_vector(0)"))
STEPS = argument("int steps")

HARMLESS = "This is harmless if it appears only in warm-up."
NOTES = {
    ("matrix", "P"): "one P",
    ("array[] vector", "P"): "P as an array of rows",
    ("array[] vector", "dwell"): "fixed laws",
    ("matrix", "jump"): "one jump",
    ("array[] vector", "jump"): "jump as an array of rows",
    ("", "init"): "the stationary start",
    ("array[] real", "y"): "y as an array",
    ("array[] vector", "theta"): "theta as an array of rows",
}


def overload_doc(forms: tuple[Form, ...]) -> str:
    """Say how an overload differs from the first."""
    notes = [NOTES.get((f.kind, f.name), f"one {f.name}") for f in forms if f.passed]
    return f"The same for {', '.join(notes)}."


def markov_rejections(name: str, sizes: str) -> list[str]:
    """Word the `fault` of pmhmm_chain_fault. `sizes` is the message for sizes that disagree."""
    return [
        rejection("fault[1] == 1", name, sizes),
        rejection(
            "fault[1] == 2", name, "P`fault[2:3]` is `P[fault[2], fault[3]]`, not a simplex."
        ),
        rejection("fault[1] == 3", name, "init is `init`, not a simplex."),
    ]


def semi_markov_rejections(name: str, sizes: str, tolerated: str) -> list[str]:
    """The same for pmhmm_semi_markov_fault, and a pmhmm_start_fault above `tolerated`."""
    return [
        rejection("fault[1] == 1", name, sizes),
        rejection(
            "fault[1] == 2",
            name,
            "jump`pmhmm_place(fault, size(jump))` is not a simplex off the diagonal.",
        ),
        rejection("fault[1] == 3", name, "init is `init`, not a simplex."),
        rejection(
            "fault[1] == 5", name, "exp(dwell`pmhmm_place(fault, size(dwell))`) does not sum to 1."
        ),
        rejection(
            f"pmhmm_start_fault(dwell[1], sizes, jump[1], init) > {tolerated}",
            name,
            "jump or dwell has no stationary start; pass init."
            + (f" {HARMLESS}" if tolerated != "0" else ""),
        ),
    ]
