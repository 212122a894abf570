"""The mistakes that implementers of the offloading paper make."""
