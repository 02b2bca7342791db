from edgevo.cli.main import main

raise SystemExit(main())
