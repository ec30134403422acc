"""What accurate means: G1 and G2 over a band, or the response over a range of inputs."""
