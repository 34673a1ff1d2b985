"""Print the tables of docs/performance.md. Name some of steps, sizes and pipelines, or run all."""

import sys

from threadpoolctl import threadpool_limits

from validation.report import table

from . import pipelines, sizes, steps

if __name__ == "__main__":
    groups = {"steps": steps, "sizes": sizes, "pipelines": pipelines}
    for name in sys.argv[1:] or groups:
        with threadpool_limits(1 if name == "steps" else None):
            print(table(groups[name].HEADER, list(groups[name].rows())), end="\n\n", flush=True)
