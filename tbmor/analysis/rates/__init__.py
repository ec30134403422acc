"""The rates that a model responds at: its slowest and fastest poles, and what a switch excites."""
