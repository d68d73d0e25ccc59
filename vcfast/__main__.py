from vcfast._cli import main

raise SystemExit(main())
