# Logistic regression for the seen classes; others keep their text classifiers. It needs semantic=clip.
_target_: synczsl.methods.LinearProbe
lam: ${loss.lam}
