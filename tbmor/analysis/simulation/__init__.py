"""Time responses as users ask for them: trajectories, single steps and gradients."""
