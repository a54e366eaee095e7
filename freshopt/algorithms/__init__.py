"""Specialised methods that prove their own bounds: subset sums, prices, branch and bound."""
