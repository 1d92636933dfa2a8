"""``python -m lcmpc_explicit`` is the ``lcmpc`` command."""

from lcmpc_explicit.cli import main

raise SystemExit(main())
