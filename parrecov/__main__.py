"""`python -m parrecov` is the `parrecov` command."""

from .command import main

raise SystemExit(main())
