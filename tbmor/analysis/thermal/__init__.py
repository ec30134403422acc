"""Checks that only a heat model needs: its radiating patches, and its surroundings."""
