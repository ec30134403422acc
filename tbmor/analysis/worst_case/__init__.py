"""The admissible input for which two models differ most, by adjoint ascent in time."""
