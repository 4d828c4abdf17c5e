"""Moment models: the protocol that the engine sees, and the models that follow it."""
