# Caltech-UCSD Birds-200-2011: 200 classes, 312 attributes, 11,788 images.
_target_: synczsl.datasets.cub.load_cub
root: ${data_root}
split: proposed  # or 0, 1, 2, 3: the paper's four rotating splits
seed: ${seed}  # draws the rotating splits
crop: true  # to each bird's bounding box
url: https://data.caltech.edu/records/65de6-vp158/files/CUB_200_2011.tgz
checksum: md5:97eceeb196236b17998738112f37df78  # null skips the check
proposed_unseen:  # Xian, Lampert, Schiele and Akata
  - Groove_billed_Ani
  - Yellow_headed_Blackbird
  - Brandt_Cormorant
  - Bronzed_Cowbird
  - Brown_Creeper
  - Black_billed_Cuckoo
  - Yellow_billed_Cuckoo
  - Yellow_bellied_Flycatcher
  - Northern_Fulmar
  - Boat_tailed_Grackle
  - Pied_billed_Grebe
  - Evening_Grosbeak
  - Green_Violetear
  - Pomarine_Jaeger
  - Tropical_Kingbird
  - Red_legged_Kittiwake
  - Mallard
  - Mockingbird
  - White_breasted_Nuthatch
  - Orchard_Oriole
  - Scott_Oriole
  - Sayornis
  - American_Pipit
  - Loggerhead_Shrike
  - Baird_Sparrow
  - Field_Sparrow
  - Henslow_Sparrow
  - Le_Conte_Sparrow
  - Savannah_Sparrow
  - Tree_Sparrow
  - White_crowned_Sparrow
  - Barn_Swallow
  - Tree_Swallow
  - Scarlet_Tanager
  - Caspian_Tern
  - Green_tailed_Towhee
  - White_eyed_Vireo
  - Yellow_throated_Vireo
  - Blue_winged_Warbler
  - Cape_May_Warbler
  - Cerulean_Warbler
  - Chestnut_sided_Warbler
  - Kentucky_Warbler
  - Magnolia_Warbler
  - Orange_crowned_Warbler
  - Wilson_Warbler
  - Pileated_Woodpecker
  - Red_cockaded_Woodpecker
  - Red_headed_Woodpecker
  - Common_Yellowthroat
