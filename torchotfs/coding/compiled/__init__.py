"""CPU kernels of the coding chain. Each has a twin in torch, which is its reference."""
