"""The dense engine for weight truncation: one array of ``3 ** len(S)`` coefficients per support S.

Within an array, the letter on the support's ``i``-th lowest qubit is the ``i``-th ternary digit of
the index. A block on qubits ``a < b`` mixes only a *group*: the arrays of ``R + a``, ``R + b`` and
``R + a + b``, for one rest ``R``. Each string on ``R`` is a *lane* of 15 coefficients, or of 6
where ``R + a + b`` is too heavy.
"""
