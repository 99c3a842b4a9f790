"""Decides which column has which role, and parses their strings into timestamps and numbers.

A column's *role* is what it is used for, such as "start" or "count" (see `options.ROLES`). Its
*kind* is what its cells look like, such as "timestamp" or "number" (see `values.kind_of`).
"""
