"""A regular register on rational malicious servers, for anonymous clients."""
