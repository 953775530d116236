"""What the certificate checks for each pass, in terms of the model as the user wrote it."""
