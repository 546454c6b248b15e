# Folds share every class.
defaults: [classwise, _self_]
scheme: samplewise
