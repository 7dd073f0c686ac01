"""Average effects of a dose, and prescriptions, from a regression on contrasts of neighbours."""
