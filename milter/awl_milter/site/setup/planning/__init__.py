"""What setup would change: a module for each part of a site, and `whole` for all of them."""
