"""Terminating reliable broadcast as in the BAR Primer: Dolev-Strong and Just TRB."""
