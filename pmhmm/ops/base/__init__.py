"""How a kernel becomes a PyTensor Op."""
