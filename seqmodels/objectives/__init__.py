"""Training criteria such as EM, MMI and CTC. They work on batches, independently of Lightning."""
