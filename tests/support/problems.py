import numpy as np
from hypothesis import strategies as st


@st.composite
def hard_problems(draw, states, most_steps, varying=False):
    """Zeros, near-zeros, and runs of emissions that differ by far more than a float can hold."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    states, steps = draw(states), draw(st.integers(1, most_steps))
    rare = draw(st.sampled_from([1.0, 1e-30, 1e-100, 1e-250, 0.0]))

    def distributions(*shape):
        weights = rng.random((*shape, states)) * np.where(
            rng.random((*shape, states)) < 0.5, rare, 1
        )
        np.put_along_axis(weights, rng.integers(states, size=(*shape, 1)), 1.0, axis=-1)
        return weights / weights.sum(axis=-1, keepdims=True)

    levels = rng.normal(size=(steps, states)) * draw(st.sampled_from([1, 30, 300]))
    E = levels[np.cumsum(rng.random(steps) < draw(st.sampled_from([0.1, 0.9]))) % steps]
    E = E + rng.normal(size=E.shape) + draw(st.sampled_from([0, 500]))
    E[rng.random(E.shape) < draw(st.sampled_from([0, 0, 0.02, 0.3]))] = -np.inf
    return E, distributions(*(steps,) * varying, states), distributions()
