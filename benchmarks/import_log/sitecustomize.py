"""Lists the project's modules that a benchmark imports, in every process that it starts. rerun.py puts it in place."""

import os
import sys


class ImportLog:
    def find_spec(self, name: str, *_: object) -> None:
        if name.partition(".")[0] in os.environ.get("LEAKKIT_LOGGED_MODULES", "").split():
            with open(os.environ["LEAKKIT_IMPORT_LOG"], "a") as log:  # noqa: PTH123 (pathlib would slow start-up)
                log.write(name + "\n")


sys.meta_path.insert(0, ImportLog())
