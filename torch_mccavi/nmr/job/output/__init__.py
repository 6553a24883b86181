"""The stored run: its manifest, a record for each spectrum, the tables, and `Run`, which reads them."""
