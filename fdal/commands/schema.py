"""Print the JSON schema of a problem file, so that an editor can complete and check one.

example:
  fdal schema > fdal.schema.json

Then make the first line of the problem file:  #:schema ./fdal.schema.json
"""

import argparse
import json

from fdal.problem_files.keys import json_schema
from fdal.runtime import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    if launch.is_root():
        print(json.dumps(json_schema(), indent=2))
    return 0
