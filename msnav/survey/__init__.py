"""Post-processing of surveys: georeferencing, alignment, joint adjustment and rail mileage."""
