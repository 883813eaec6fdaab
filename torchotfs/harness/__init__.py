"""The Lightning data, module, metrics and reports that every run shares."""
