"""`python -m jpos`."""

from ._io.cli.main import main

raise SystemExit(main())
