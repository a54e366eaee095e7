"""The values that everything else passes around. They load no library but NumPy until asked."""
