"""MATPOWER's `.m` and `.mat` files. An `.m` file is parsed, and never run."""
