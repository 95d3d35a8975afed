"""PyTensor collects its rewrites anew for every graph, which is a sixth of a small test's time."""

from pytensor.graph.rewriting.db import EquilibriumDB, RewriteDatabase


def remember_queries():
    """Reuse each collection until a rewrite is registered."""
    found, query, register = {}, EquilibriumDB.query, RewriteDatabase.register

    def remembered(self, *tags, **options):
        key = (self, *map(str, tags), str(options))
        if key not in found:
            found[key] = query(self, *tags, **options)
        return found[key]

    def forgetting(self, *arguments, **options):
        found.clear()
        return register(self, *arguments, **options)

    EquilibriumDB.query, RewriteDatabase.register = remembered, forgetting
