"""python -m torchbsvd"""

from .cli import main

raise SystemExit(main())
