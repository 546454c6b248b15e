"""Photos and texts to vectors, by a backbone of any library. Read in this order:

1. `encoder`: a photo's pixels, and the backbone as an `nn.Module` from pixels to features.
2. `extract`: all of a data set's photos, in batches. It uses `inference` for speed, and `cache`.
3. `text_encoder`: class names and prose, by the backbone's text tower.
4. `heatmaps`: where the backbone looked.
"""
