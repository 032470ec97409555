"""The job behind `msnav mileage`."""
