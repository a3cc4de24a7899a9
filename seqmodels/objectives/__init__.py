"""What training optimises. Objectives take batches and know nothing of Lightning."""
