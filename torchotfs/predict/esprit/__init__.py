"""The paper's predictor."""
