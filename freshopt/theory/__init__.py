"""The paper's closed forms, and its rules as printed."""
