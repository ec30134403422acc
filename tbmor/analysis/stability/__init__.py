"""Poles and dissipativity, of a model itself and with its inputs frozen."""
