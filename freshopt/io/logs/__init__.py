"""Request logs, read as a stream so that memory does not grow with the events.

A log flows through these modules in order:

1. ``formats`` tells how its text is laid out, and cuts it into grids of a few megabytes. It has
   ``layouts`` for lines with fixed fields, such as the Common Log Format's.
2. ``columns`` finds the column of times, of keys and so on.
3. ``events`` turns a grid's ``rows`` into reads and writes, with ``times``, ``operations`` and
   ``sizes``.
4. ``log`` joins the files, and has ``keys`` match a log of updates with the requests.
5. ``fit`` counts the events of each key. A replay serves them instead.
"""
