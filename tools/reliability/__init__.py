"""Long runs that try to lose or garble data. The tests run each briefly.

Run one from the project's root, as in `python -m tools.reliability.kills`.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))  # for the synthesised media
