"""`python -m adapters.specification docs` writes the documents."""

import sys
from pathlib import Path

from adapters.specification.documents import documents

for path, text in documents().items():
    Path(sys.argv[1], path).write_text(text)
