"""The one integrator: Runge-Kutta steps for any structure and many signals, and their adjoint."""
