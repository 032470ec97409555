"""``msnav calibrate``, from the input files to the result folder."""
