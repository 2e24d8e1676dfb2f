"""What only a few photographs show, such as a person, a car, a hand or a flare."""
