"""Formulas: terms in the notation of R and statsmodels. Nothing in one is ever evaluated as code.

parsing      the text to a `Formula`. Only this imports formulaic, which expands the operators
syntax       one factor's text to a `Factor`, through `ast` and a closed list of functions
expressions  elementwise arithmetic on columns; `dates` has the parts of dates
factors      the `Factor` seam; `numbers`, `categories` and `hashes` have the kinds
formula      the survey of a table, and from it the terms
products     the `Term` that multiplies factors, which a model keeps
references   which features an unpenalised fit holds at 0
"""
