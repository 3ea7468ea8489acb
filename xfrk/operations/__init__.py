"""What is done to and with a field: each module joins the labelled data to the numerical core."""
