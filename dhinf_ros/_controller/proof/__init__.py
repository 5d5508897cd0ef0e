"""The certificate, rebuilt apart from the LMIs."""
