"""What the readers, the formulas and the checks share: columns, labels, messages and rank."""
