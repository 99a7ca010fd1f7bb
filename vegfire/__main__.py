from vegfire.cli.main import main

raise SystemExit(main())
