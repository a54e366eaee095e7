"""The fast methods: closed forms, and algorithms of our own that use no explicit model."""
