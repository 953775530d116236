"""The Result, the certificate, and the ways to show and save them."""
