"""The equations of one implicit step: blocks of fields, their residual and their Jacobian.

Nothing here knows where the steps come from, or how a geometry moves.
"""
