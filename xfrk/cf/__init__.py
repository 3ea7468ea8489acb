"""From labelled data to plain arrays and back, by the CF conventions."""
