# Accented Latin letters, rendered on the spot and described by base letter and mark. No download.
_target_: synczsl.datasets.glyphs.load_glyphs
classes: 183          # 8 to 183; a quarter of them are unseen
images_per_class: 32  # spread over up to 16 fonts
seed: ${seed}         # chooses the unseen letters and the jitter
