"""Each public function and command of rds, with the baseline that it should come near.

Importing a subject's module registers its cases in `CASES`.
"""

from gap_cases import attractors, averages, commands, files, parameters, steps
from gap_cases.setting import CASES, Setting

__all__ = ["CASES", "Setting", "attractors", "averages", "commands", "files", "parameters", "steps"]
