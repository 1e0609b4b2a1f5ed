"""Reading what users pass: containers, units, masks, options and priors."""
