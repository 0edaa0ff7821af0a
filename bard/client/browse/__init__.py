"""A web page to look through the snapshots and download from them."""
