"""What a state leaves to be desired: budgets, resolution, error indicators, and their remedies."""
