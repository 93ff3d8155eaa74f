"""Reaction networks from SBML and Antimony, as problems in time."""
