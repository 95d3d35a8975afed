"""The random variables. A family builds a chain and emissions, and nothing else."""
