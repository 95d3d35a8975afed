"""Families with finitely many states: HMMs of any order, HSMMs and observed chains."""
