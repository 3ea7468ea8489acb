"""Series at fixed sites: a lasting field, and anomalies that follow an autoregression."""
