"""Problems in time: their steps, the control of their error, and their checkpoints."""
