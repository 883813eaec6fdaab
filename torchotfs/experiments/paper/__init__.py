"""The paper's questions."""
