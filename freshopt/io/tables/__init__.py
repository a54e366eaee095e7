"""Tables in any format: the reading that catalogues, plans and logs share, and the writing.

``reader`` turns a file or a frame into a ``Grid``, which is a header above columns of raw cells.
``titles`` then finds which column is which, and ``numerals`` reads the numbers in them.
"""
