"""How an option is declared, and the spellings of its value in flags and job files."""
