"""What LM adds: small budgets, given starts, quality against vertices, and the three rules."""
