"""Export as an FMI 2.0 unit: its equations, its description, its C sources and its archive."""
