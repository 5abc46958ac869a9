"""PSS/E, CGMES, PowerModels and the other formats that the library powerio reads."""
