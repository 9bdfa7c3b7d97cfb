"""`python -m jpos`."""

from ._cli.main import main

raise SystemExit(main())
