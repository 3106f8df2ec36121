"""Finding the period of each variable and random value of a multistage model."""
