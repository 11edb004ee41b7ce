"""Removes deleted versions: `queue` lists the keys to remove, and only `remove` removes them."""
