"""Groups of stored items that match one another, with what to keep and what to drop, for any kind.

`library.py` hides where the items are, `linking.py` finds the pairs, and `choosing.py` decides each group
with the help of `disk.py` and of `pairs.py`, which asks the kind's grader. `finding.py` runs these steps.
`lists.py`, `page.py` and `corpus.py` write the results out.
"""

RULES = ("best", "oldest", "newest", "largest", "smallest", "shortest-name")
"""The values of `prefer`."""
