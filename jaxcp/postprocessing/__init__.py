"""Post-processing: from a soft output to the message that is passed on."""
