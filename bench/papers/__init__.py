"""The simulations and analyses of the source papers, beside their printed results."""
