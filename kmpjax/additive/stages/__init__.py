"""The stages from checked data to a posterior's definition: design, pilot and priors."""
