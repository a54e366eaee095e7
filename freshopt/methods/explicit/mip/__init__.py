"""The method ``mip``: the Pyomo models of a problem, solved. It uses no closed form."""
