"""Surfaces that move, the paths of their points, and the past of a run."""
