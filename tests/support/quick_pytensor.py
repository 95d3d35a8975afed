"""Work that PyTensor repeats for every graph, and that takes a fifth of a small test's time."""

from pytensor.graph.rewriting.db import EquilibriumDB, RewriteDatabase
from pytensor.link.c.op import ExternalCOp


def remember_queries():
    """Reuse each collection of rewrites until another rewrite is registered."""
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


def remember_c_code():
    """PyTensor 2 reads and parses a C file for every transposition that it makes."""
    parsed, load = {}, ExternalCOp.load_c_code

    def remembered(self, func_files):
        if (key := (type(self), *func_files)) not in parsed:
            load(self, func_files)
            parsed[key] = self.func_codes, self.code_sections
        self.func_codes, self.code_sections = parsed[key]

    ExternalCOp.load_c_code = remembered
