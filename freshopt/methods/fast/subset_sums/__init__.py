"""The method ``subset-sums``: each item takes a sum of shares next to its best miss share."""
