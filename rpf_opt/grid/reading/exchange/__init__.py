"""PSS/E, CGMES, PowerModels and other formats. Each reader gives a `Network`."""
