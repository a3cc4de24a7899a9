"""The recursions as tensor operations, for any device. They specify the other back ends."""
