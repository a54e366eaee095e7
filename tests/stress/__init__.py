"""The stress test: seeded problems, solved by freshopt and by code that shares nothing with it.

``kinds`` has a function for each kind of instance. It draws from ``problems`` or ``models``, and
hands each solve to a ``trial`` with the answer from ``truth``. ``paths`` lowers the thresholds at
which the methods take their paths for large problems, so that small ones take them too.
"""
