"""The public signatures, which programs rely on. A release may add to `api.txt`, and no more."""

import inspect
from pathlib import Path

import pmhmm
from pmhmm.posterior.arguments import Source

PINNED = Path(__file__).with_name("api.txt")
RETURNED = (
    pmhmm.posterior.predicting.Predictive,
    pmhmm.posterior.monitoring.Monitor,
    pmhmm.posterior.theta.FilteredLaw,
)


def written(name, function):
    signature = inspect.signature(function)
    kept = [p for p in signature.parameters.values() if p.name not in ("cls", "self")]
    bare = [p.replace(annotation=p.empty) for p in kept]
    return f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def listed(module):
    for name in sorted(module.__all__):
        item, full = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from listed(item)
            continue
        assert item.__doc__, f"{full} has no docstring"
        yield written(full, item.__new__ if hasattr(item, "dist") else item)
        if hasattr(item, "dist"):
            yield written(f"{full}.dist", item.dist)


def public_api():
    lines = [*listed(pmhmm), f"**source: {', '.join(Source.__annotations__)}"]
    for kind in RETURNED:
        members = {n: m for n, m in sorted(vars(kind).items()) if not n.startswith("_")}
        for name, member in members.items():
            full = f"{kind.__name__}.{name}"
            lines.append(written(full, member) if callable(member) else full)
    return lines


def test_the_signatures_are_as_pinned():
    assert public_api() == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
