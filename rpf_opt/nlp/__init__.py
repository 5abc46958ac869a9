"""Any Pyomo model to IPOPT, in process or by an executable. It knows no grid."""
