"""What only a heat model needs: the study of its approximations, and its impedance."""
