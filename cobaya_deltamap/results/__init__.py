"""What a command finds, as plain data, and the tables that show it.

Each module makes a `Summary`, which can be stored as JSON. A command prints its tables, and
`analyze` puts the same into the report and into result.json.
"""

from typing import Any

Summary = dict[str, Any]
