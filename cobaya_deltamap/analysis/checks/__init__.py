"""Whether r is to be trusted: the goodness of fit, slips in the input, and refits with changes."""
