"""Transfer functions, their errors channel by channel, and the sizes at which inputs act."""
