"""The public faces of the path model and the spectral model, and of the selection between them."""
