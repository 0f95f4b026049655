"""`python -m parrecov` is the `parrecov` command."""

from .commands.command import main

raise SystemExit(main())
