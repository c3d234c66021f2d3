"""Tensors, kurtosis and models of tissue compartments."""
