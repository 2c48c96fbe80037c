"""The only code that calls the EPANET library."""
