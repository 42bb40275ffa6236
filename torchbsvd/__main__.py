"""python -m torchbsvd"""

from torchbsvd.cli import main

raise SystemExit(main())
