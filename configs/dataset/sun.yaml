# The SUN Attribute Database: 717 scene classes, 102 attributes, 14,340 images.
_target_: synczsl.datasets.sun.load_sun
root: ${data_root}
split: 0  # 0 to 9: the paper's ten rotating splits
seed: ${seed}  # draws the splits
url: https://cs.brown.edu/people/gmpatter/Attributes/SUNAttributeDB.tar.gz
images_url: https://cs.brown.edu/people/gmpatter/Attributes/SUNAttributeDB_Images.tar.gz
