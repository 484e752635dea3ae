"""What the conductivities do to a lead field, and fitting one to a response."""
