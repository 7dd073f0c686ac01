"""The conformal mathematics: arrays in, arrays out."""
