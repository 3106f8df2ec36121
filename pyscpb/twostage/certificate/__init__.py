"""The certificate of a two-stage decision: its objective's interval, and a bound on its gap."""
