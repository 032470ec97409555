"""``msnav align``: its files, its work folder and its report."""
