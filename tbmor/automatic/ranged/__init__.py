"""The measure with an input range: the largest error in time, for the worst input."""
