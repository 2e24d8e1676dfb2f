"""Parts one object from its surroundings, so that it is fitted alone."""
