"""How the earlier levels of a block of fields enter a step on the new geometry.

Each scheme has its own type of level. None knows of the rates, or of the choice of steps.
"""
