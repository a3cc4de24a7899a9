"""The distributions that an HMM knows by name. A new one is a file here, and a row below."""
