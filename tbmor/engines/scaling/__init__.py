"""Units for the equations and the states in which norms, bases and rounding mean something."""
