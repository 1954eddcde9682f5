"""What only the shipped experiments need: `reproduce`, its report and the figures in it."""
