"""Finding, importing, hashing and uploading a user's modules and classes."""
