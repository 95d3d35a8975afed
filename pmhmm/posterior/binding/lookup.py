"""Finding the variable that a call is about."""

import pymc as pm
from pymc.distributions.mixture import MixtureRV

from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.discrete.marginal import declared_in
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.minibatches import without_total_size


def mixture_weights(named: Tensor) -> Tensor | None:
    """Return the weights, if a model's variable is a `pm.Mixture`."""
    node = without_total_size(named).owner
    return node.op.dist_params(node)[0] if isinstance(node.op, MixtureRV) else None


def chains_of(named: Tensor) -> list[Tensor]:
    """Return the pmhmm variable that a model's variable is, or those that it is a mixture of."""
    rv = without_total_size(named)
    found = [rv] if mixture_weights(rv) is None else rv.owner.op.dist_params(rv.owner)[1:]
    return list(found) if all(isinstance(each.owner.op, HiddenStateRV) for each in found) else []


def find_variable(model: pm.Model, var_name: str | None) -> Tensor:
    """Return the pmhmm variable of that name, or the only one."""
    ours = {rv.name: rv for rv in model.basic_RVs if chains_of(rv)}
    if not ours or var_name is not None:
        declared = {each.name: declared_in(each) for each in model.potentials}
        ours |= {name: rv for name, rv in declared.items() if rv is not None}
    if var_name is not None:
        found = ours.get(var_name, ours.get(model.name_for(var_name)))
        if found is None:
            raise ValueError(
                f"{var_name!r} is not a pmhmm variable of the model, which has {list(ours)}."
            )
        return found
    if not ours:
        raise ValueError(
            "the model has no pmhmm variable. One that is wrapped, as in `pm.CustomDist`, "
            "cannot be found: declare it by name, inside a `pm.Mixture`, or as a `pm.Potential` of "
            "one `marginal_logp`."
        )
    if len(ours) > 1:
        raise ValueError(f"the model has several pmhmm variables, {list(ours)}. Pass `var_name`.")
    return next(iter(ours.values()))


def observed_value(model: pm.Model, named: Tensor) -> Tensor | None:
    """Return the model's data for what `find_variable` found, if it has any."""
    if named in model.observed_RVs:
        return model.rvs_to_values[named]
    return getattr(named.tag, "pmhmm_value", None)
