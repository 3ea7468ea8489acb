"""What only the files of earlier formats need. New fits use none of it."""
