"""The answer for any model, from what the contract gives: `limits`, `fitted` and `review`."""
