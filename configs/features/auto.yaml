# The data set's stored features if it has any; else its usual backbone on its images.
name: auto
