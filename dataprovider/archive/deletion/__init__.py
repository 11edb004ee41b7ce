"""Removes deleted versions: `queue` lists what is to go, and `remove` alone takes it away."""
