"""Links between sites, which deliver each message once over mutual TLS."""
