"""What a command says at its end: the verdict, and the few lines that bear on it."""
