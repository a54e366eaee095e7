"""The certificate checker. It shares no code with the methods, and calls no solver."""
