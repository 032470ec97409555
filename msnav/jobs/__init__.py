"""The survey commands from files to files: read the inputs, run the algorithms, write the results."""
