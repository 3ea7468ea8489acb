"""One file a verb. Each joins labelled data to the numerical core."""
