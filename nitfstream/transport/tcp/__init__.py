"""`tcp://` and `tls://`: one set of rules, and a blocking and an async driver for it."""
