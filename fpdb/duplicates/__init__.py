"""Groups of stored items that match one another, with what to keep and what to drop, for any kind.

`library.py` hides where the items are, `linking.py` finds the pairs, and `choosing.py` decides each group
with the help of `disk.py` and the kind's grader. `page.py` and `corpus.py` write the results out.
"""

RULES = ("best", "oldest", "newest", "largest", "smallest", "shortest-name")
"""The values of `prefer`."""
