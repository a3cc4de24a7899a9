"""The graph recursion and dynamic time warping, with their back ends."""
