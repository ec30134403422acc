"""Transfer functions, their errors channel by channel, and the rates that a model responds at."""
