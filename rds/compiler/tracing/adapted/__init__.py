"""Let code that was written for numbers run on stand-ins, without changing any module.

``math.sin``, ``np.zeros``, ``int`` and a spline never ask their arguments what to do. So the model
is called through copies of its functions, whose globals, closures and builtins are replaced. `code`
makes those copies, and follows the model wherever it reaches, through views of its objects.
`libraries` has the replacements.
"""
