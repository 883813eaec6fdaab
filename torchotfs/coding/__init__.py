"""5G NR transport blocks and QAM."""
