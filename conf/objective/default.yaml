# The model's recipe as it stands.
