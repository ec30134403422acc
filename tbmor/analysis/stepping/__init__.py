"""Steps in time: the equations, the Runge-Kutta stepper, and the control of its error."""
