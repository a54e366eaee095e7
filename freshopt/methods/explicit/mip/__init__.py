"""The method ``mip``, and users' additions to its Pyomo models. It uses no closed form."""
