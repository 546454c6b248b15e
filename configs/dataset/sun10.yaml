# SUN with 707 seen and 10 unseen classes. It shares the folder of dataset=sun.
_target_: synczsl.datasets.sun.load_sun10
root: ${data_root}
url: https://cs.brown.edu/people/gmpatter/Attributes/SUNAttributeDB.tar.gz
images_url: https://cs.brown.edu/people/gmpatter/Attributes/SUNAttributeDB_Images.tar.gz
unseen:  # Jayaraman and Grauman
  - archive
  - art_school
  - chemical_plant
  - flea_market_indoor
  - inn_indoor
  - lab_classroom
  - lake_natural
  - mineshaft
  - outhouse_outdoor
  - shoe_shop
