"""One short launcher for each result."""
