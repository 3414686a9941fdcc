"""From the last iterate to an audited solution, and from that to one for nearly the same limits."""
