"""Where to solve next, the large solves, and the intermediate model."""
